// From a list of instructions to the code that machine.h runs. What no output needs is dropped, a chain of
// multiply-adds becomes one sum, and each value gets a slot, which is used again once the value is dead.
#pragma once

#include <utility>

#include "symbols.h"

namespace qjax {

// The words of `code`:
//   an elementwise operation: op, its slot, three slots to read
//   kMultiplyAdd: op, its slot, m, n, then m pairs of slots, then n times a slot and a double; the sum of those
//   products kWhile: op, the slot of the condition, where to go if it holds at no point kEnd: op, where to go kCall:
//   op, its number among `calls`
struct Assembly {
  struct Input {
    int slot, array, entry;
  };
  struct PlacedCall {
    const Call* call;
    Ids operands, results;  // a result that nothing reads has the slot -1
    int wanted;
  };

  Ids code, outputs;
  std::vector<std::pair<int, double>> constants;
  std::vector<Input> inputs;
  std::vector<PlacedCall> calls;
  int slots = 0, doubt = 0;
  int64_t cost = 0;  // roughly, in operations a point
};

class Assembler {
 public:
  Assembler(const Builder& builder, Ids outputs)
      : builder_(builder),
        list_(builder.list),
        uses_(list_.size()),
        is_fused_(list_.size()),
        last_(list_.size(), -1),
        slot_(list_.size(), -1),
        replaces_(list_.size()) {
    outputs.push_back(builder.doubt);
    count_uses(outputs);
    fuse();
    find_last_reads();
    for (int id : outputs) last_[id] = list_.size();
    write_code();
    for (int id : outputs) assembly.outputs.push_back(slot_[id]);
    assembly.doubt = assembly.outputs.back(), assembly.outputs.pop_back();
  }

  Assembly assembly;

 private:
  static constexpr int kZero = Builder::kZero, kOne = Builder::kOne, kMostTerms = 32;

  void count_uses(Ids pending) {
    while (!pending.empty()) {
      const int id = pending.back();
      pending.pop_back();
      if (uses_[id]++) continue;
      const Instruction it = list_[id];
      if (it.is_elementwise() || it.op == kCarry)
        pending.insert(pending.end(), {it.a, it.b, it.c});
      else if (it.op == kLoop)
        pending.insert(pending.end(), {it.b, it.c});
      else if (it.op == kWhile || it.op == kResult)
        pending.push_back(it.a);
      else if (it.op == kCall)
        for_each_read(id, [&](int operand) { pending.push_back(operand); });
    }
  }

  // The terms of a sum are added in another order than they were written, so a difference is never part of one.
  void fuse() {
    std::vector<uint8_t> terms(list_.size());
    int boundary = 0;  // nothing moves into or out of a loop
    for (int id = 0; id < int(list_.size()); ++id) {
      const Instruction it = list_[id];
      if (!uses_[id]) continue;
      if (it.op == kLoop || it.op == kEnd) boundary = id;
      if (it.op != kMultiplyAdd) continue;
      const auto may_fuse = [&](int part) {
        return part > boundary && list_[part].op == kMultiplyAdd && uses_[part] == 1;
      };
      const auto subtracts = [&](int part) {
        return builder_.is_constant(list_[part].b) && list_[list_[part].b].number() < 0;
      };
      if (it.b == kOne && may_fuse(it.a) && list_[it.a].c == kZero) is_fused_[it.a] = true;
      terms[id] = 1;
      if (may_fuse(it.c) && !subtracts(it.c) && terms[it.c] < kMostTerms)
        is_fused_[it.c] = true, terms[id] += terms[it.c];
    }
  }

  // The pairs of factors of a sum, from the first that was written.
  template <class Visit>
  void for_each_term(int id, const Visit& visit) const {
    const Instruction it = list_[id];
    if (is_fused_[it.c])
      for_each_term(it.c, visit);
    else if (it.c != kZero)
      builder_.is_constant(it.c) ? visit(kOne, it.c) : visit(it.c, kOne);
    is_fused_[it.a] ? visit(list_[it.a].a, list_[it.a].b) : visit(it.a, it.b);
  }

  template <class Visit>
  void for_each_carry(int loop, const Visit& visit) const {
    for (int id = loop - list_[loop].a; id < loop; ++id)
      if (uses_[id]) visit(id);
  }

  // The values that an instruction reads from slots.
  template <class Visit>
  void for_each_read(int id, const Visit& visit) const {
    const Instruction it = list_[id];
    if (it.op == kMultiplyAdd) {
      for_each_term(id, [&](int a, int b) { visit(a), builder_.is_constant(b) ? void() : visit(b); });
    } else if (it.is_elementwise()) {
      visit(it.a), visit(it.b), visit(it.c);
    } else if (it.op == kCarry || it.op == kWhile) {
      visit(it.a);
    } else if (it.op == kEnd) {
      for_each_carry(it.a, [&](int carry) { visit(list_[carry].b), visit(carry); });
    } else if (it.op == kCall) {
      for (int operand : builder_.calls[it.a].operands) visit(operand);
      visit(builder_.calls[it.a].wanted);
    }
  }

  // What a loop reads from outside lives until its end.
  void find_last_reads() {
    Ids loops;
    for (int id = 0; id < int(list_.size()); ++id) {
      if (!uses_[id] || is_fused_[id]) continue;
      if (list_[id].op == kLoop) loops.push_back(id);
      if (list_[id].op == kEnd) find_replacements(loops.back());
      for_each_read(id, [&](int value) {
        const auto outermost =
            std::find_if(loops.begin(), loops.end(), [&](int loop) { return value < loop - list_[loop].a; });
        last_[value] = std::max(last_[value], outermost == loops.end() ? id : list_[*outermost].c);
      });
      if (list_[id].op == kEnd) loops.pop_back();
    }
  }

  // The next value of a carry goes straight to its slot, if the rest of the turn does not read the old one.
  void find_replacements(int loop) {
    for_each_carry(loop, [&](int carry) {
      const int next = list_[carry].b;
      if (next > list_[loop].b && list_[next].is_elementwise() && last_[carry] <= next && !replaces_[next])
        replaces_[next] = carry;
    });
  }

  void write_code() {
    // The values that die at each instruction, as linked lists.
    Ids first_dead(list_.size() + 1, -1), next_dead(list_.size());
    for (int id = 0; id < int(list_.size()); ++id) {
      const Instruction it = list_[id];
      if (last_[id] < 0) continue;
      if (it.op == kConstant)
        assembly.constants.push_back({take_slot(id), it.number()});
      else if (!replaces_[id])
        next_dead[id] = std::exchange(first_dead[last_[id]], id);
      if (it.op == kInput) assembly.inputs.push_back({take_slot(id), it.a, it.b});
    }
    for (int id = 0; id < int(list_.size()); ++id) {
      if (!uses_[id] || is_fused_[id]) continue;
      // An instruction reads before it writes, so it may write to a slot that it frees.
      for (int dead = first_dead[id]; dead >= 0; dead = next_dead[dead]) free_.push_back(slot_[dead]);
      write(id);
    }
    assembly.cost += assembly.code.size() / 2;
  }

  int take_slot(int id) {
    if (replaces_[id]) return slot_[id] = slot_[replaces_[id]];
    if (free_.empty()) return slot_[id] = assembly.slots++;
    slot_[id] = free_.back(), free_.pop_back();
    return slot_[id];
  }

  void put(std::initializer_list<int32_t> words) { assembly.code.insert(assembly.code.end(), words); }
  void copy(int to, int from) { to == from ? void() : put({kCopy, to, from, from, from}); }

  void write(int id) {
    const Instruction it = list_[id];
    if (it.op == kMultiplyAdd) {
      write_sum(id);
    } else if (it.is_elementwise()) {
      put({it.op, take_slot(id), slot_[it.a], slot_[it.b], slot_[it.c]});
    } else if (it.op == kCarry) {
      copy(take_slot(id), slot_[it.a]);
    } else if (it.op == kLoop) {
      jumps_.push_back(assembly.code.size());
    } else if (it.op == kWhile) {
      put({kWhile, slot_[it.a], 0}), jumps_.push_back(assembly.code.size() - 1);
    } else if (it.op == kEnd) {
      for_each_carry(it.a, [&](int carry) { copy(slot_[carry], slot_[list_[carry].b]); });
      put({kEnd, jumps_.end()[-2]});
      assembly.code[jumps_.back()] = assembly.code.size(), jumps_.resize(jumps_.size() - 2);
    } else if (it.op == kCall) {
      write_call(id);
    }
  }

  void write_sum(int id) {
    const size_t counts = assembly.code.size() + 2;
    put({kMultiplyAdd, take_slot(id), 0, 0});
    for_each_term(id, [&](int a, int b) {
      if (!builder_.is_constant(b)) put({slot_[a], slot_[b]}), ++assembly.code[counts];
    });
    for_each_term(id, [&](int a, int b) {
      if (builder_.is_constant(b)) put({slot_[a], list_[b].a, list_[b].b}), ++assembly.code[counts + 1];
    });
  }

  void write_call(int id) {
    const Builder::KeptCall& kept = builder_.calls[list_[id].a];
    Assembly::PlacedCall placed{kept.call, {}, {}, slot_[kept.wanted]};
    for (int operand : kept.operands) placed.operands.push_back(slot_[operand]);
    for (int result = id + 1; result <= id + kept.call->results; ++result)
      placed.results.push_back(uses_[result] ? take_slot(result) : -1);
    put({kCall, int(assembly.calls.size())});
    assembly.cost += 64 * (placed.operands.size() + placed.results.size());
    assembly.calls.push_back(std::move(placed));
  }

  const Builder& builder_;
  const std::vector<Instruction>& list_;
  Ids uses_;
  std::vector<char> is_fused_;  // into the sum that reads it
  Ids last_, slot_, replaces_, free_, jumps_;
};

}  // namespace qjax
