// A list of instructions being written, in which constants fold and equal operations merge; and Symbol, the number
// that stands for one of its values. A kernel that is run on symbols writes itself out, without its zeros.
#pragma once

#include <climits>

#include "instructions.h"

namespace qjax {

// Thrown where a kernel is better left as a single instruction.
struct NotWrittenOut {};

class Builder {
 public:
  static constexpr int kZero = 0, kOne = 1;

  // A kernel that stays one instruction. Its results follow that.
  struct KeptCall {
    const Call* call;
    Ids operands;
    int wanted;  // is 0 at the points that are sitting out a loop
  };

  Builder() : table_(1024, -1) { constant(0), constant(1); }

  int size() const { return list.size(); }
  bool is_constant(int id) const { return list[id].op == kConstant; }

  int constant(double value) {
    int32_t words[2];
    std::memcpy(words, &value, sizeof value);
    return merged({kConstant, words[0], words[1], 0});
  }

  int append(Instruction instruction) {
    if (size() >= most) throw NotWrittenOut();
    list.push_back(instruction), notes_.push_back({});
    return size() - 1;
  }

  // Zero times a number that may be infinite is kept, and gives NaN as in JAX. To a kernel it is a zero.
  int or_zero(int id) const { return notes_[id].vanishes ? kZero : id; }

  int apply(Op op, int a, int b = kZero, int c = kZero) {
    switch (op) {
      case kAdd: return multiply_add(b, kOne, a);
      case kSubtract: return multiply_add(b, constant(-1), a);
      case kMultiply: return multiply_add(a, b, kZero);
      case kScale: return a == kZero || b == kZero ? kZero : multiply_add(a, b, kZero);
      case kOr:
        if (a == kOne || b == kOne) return kOne;
        return a == kZero ? b : b == kZero ? a : apply(kMaximum, a, b);
      case kWhere:
        if (is_constant(a)) return list[a].number() != 0 ? b : c;
        if (b == c) return b;
        break;
      case kDivide:
        if (b == kOne) return a;
        break;
      case kMaximum:
      case kMinimum:
        if (a == b) return a;
        break;
      default: break;
    }
    return folded({op, a, b, c});
  }

  // a b + c. A constant factor comes second.
  int multiply_add(int a, int b, int c) {
    if (is_constant(a) != is_constant(b) ? is_constant(a) : a > b) std::swap(a, b);
    if (is_constant(a) && !is_constant(c)) {
      const int term = constant(list[a].number() * list[b].number());
      return list[term].number() == 0 ? c : merged({kMultiplyAdd, kOne, term, c});
    }
    if (b == kOne && c == kZero) return a;
    const int id = folded({kMultiplyAdd, a, b, c});
    notes_[id].vanishes = !is_constant(id) && (!or_zero(a) || !or_zero(b)) && !or_zero(c);
    return id;
  }

  // Writes `while (any(goes_on())) step();`, where both read `state` and `step` changes it.
  // An entry is taken to keep its value until a turn shows otherwise, so zeros that never fill cost nothing.
  template <class GoesOn, class Step>
  void repeat(Ids& state, const GoesOn& goes_on, const Step& step) {
    const Ids initial = state;
    const int first = size(), outer = wanted;
    std::vector<bool> changes(state.size());
    for (bool settled = false; !settled;) {
      return_to(first);
      for (size_t i = 0; i < state.size(); ++i) state[i] = changes[i] ? append({kCarry, initial[i], 0, 0}) : initial[i];
      const Ids carried = state;
      const int loop = append({kLoop, size() - first, 0, 0}), condition = goes_on();
      if (condition == kZero) return return_to(first);
      const int test = append({kWhile, condition, 0, 0});
      wanted = condition, ++depth;
      step();
      wanted = outer, --depth;
      settled = true;
      for (size_t i = 0; i < state.size(); ++i)
        if (!changes[i] && state[i] != initial[i]) changes[i] = true, settled = false;
      if (settled) close_loop(loop, test, carried, state), state = carried;
    }
  }

  void return_to(int earlier_size) { list.resize(earlier_size), notes_.resize(earlier_size); }

  std::vector<Instruction> list;
  std::vector<KeptCall> calls;
  int most = INT_MAX;  // instructions
  int depth = 0;       // of loops
  int wanted = kOne;   // the condition of the innermost loop
  int doubt = kZero;   // is not 0 at a point that the kernels themselves must solve again

 private:
  struct Notes {
    bool vanishes, is_out_of_scope;
  };

  int folded(Instruction it) {
    if (!is_constant(it.a) || !is_constant(it.b) || !is_constant(it.c)) return merged(it);
    double value;
    with_function<double>(it.op,
                          [&](auto f) { value = f(list[it.a].number(), list[it.b].number(), list[it.c].number()); });
    return constant(value);
  }

  // The table may hold places that were taken back, and perhaps filled again.
  int merged(Instruction it) {
    if (2 * ++entries_ > table_.size()) grow_table();
    size_t place = hash(it);
    for (; table_[place] >= 0; place = (place + 1) & (table_.size() - 1)) {
      const int id = table_[place];
      if (id >= size() || !(list[id] == it)) continue;
      if (notes_[id].is_out_of_scope) break;
      return --entries_, id;
    }
    return table_[place] = append(it);
  }

  size_t hash(Instruction it) const {
    uint64_t mixed = it.op;
    for (uint32_t word : {it.a, it.b, it.c}) mixed = (mixed ^ word) * 0x9E3779B97F4A7C15, mixed ^= mixed >> 32;
    return mixed & (table_.size() - 1);
  }

  void grow_table() {
    size_t length = 1024;
    while (length < 6 * list.size()) length *= 2;
    table_.assign(length, -1), entries_ = list.size() + 1;
    for (int id = 0; id < size(); ++id) {
      if (notes_[id].is_out_of_scope || !(is_constant(id) || list[id].is_elementwise())) continue;
      size_t place = hash(list[id]);
      while (table_[place] >= 0) place = (place + 1) & (length - 1);
      table_[place] = id;
    }
  }

  void close_loop(int loop, int test, const Ids& carried, const Ids& next) {
    const auto is_carry = [&](int id) { return id < loop && id >= loop - list[loop].a; };
    for (size_t i = 0; i < carried.size(); ++i) {
      if (!is_carry(carried[i])) continue;
      // The carries are set one after another, so none may be read from another.
      const int value = is_carry(next[i]) ? append({kCopy, next[i], 0, 0}) : next[i];
      list[carried[i]].b = value, list[carried[i]].c = loop;
    }
    const int end = append({kEnd, loop, 0, 0});
    list[loop].b = test, list[loop].c = end;
    for (int id = loop; id < end; ++id) notes_[id].is_out_of_scope = !is_constant(id);
  }

  std::vector<Notes> notes_;
  std::vector<int32_t> table_;
  size_t entries_ = 0;
};

inline thread_local Builder* writing = nullptr;

// As large as a double, so that it can stand in the same arrays. As a truth value, whatever is not 0 is true.
struct Symbol {
  int64_t id = Builder::kZero;

  Symbol() = default;
  Symbol(double value) : id(writing->constant(value)) {}
  static Symbol of(int id) {
    Symbol symbol;
    return symbol.id = id, symbol;
  }
};

// A product that is not written yet, as a sum may take it in one instruction.
struct Term {
  Symbol a, b;

  Symbol plus(Symbol c) const { return a.id && b.id ? Symbol::of(writing->multiply_add(a.id, b.id, c.id)) : c; }
  operator Symbol() const { return plus({}); }
};

inline Symbol applied(Op op, Symbol a, Symbol b = {}, Symbol c = {}) {
  return Symbol::of(writing->apply(op, a.id, b.id, c.id));
}
inline Term operator*(Symbol a, Symbol b) { return {a, b}; }
inline Symbol operator+(Symbol a, Symbol b) { return Term{b, Symbol::of(Builder::kOne)}.plus(a); }
inline Symbol operator+(Symbol a, Term b) { return b.plus(a); }
inline Symbol operator-(Symbol a, Symbol b) { return a + b * -1.0; }
inline Symbol operator-(Symbol a) { return a * -1.0; }
inline Symbol& operator+=(Symbol& a, Symbol b) { return a = a + b; }
inline Symbol& operator+=(Symbol& a, Term b) { return a = a + b; }
inline Symbol& operator*=(Symbol& a, Symbol b) { return a = a * b; }
inline Symbol operator<(Symbol a, Symbol b) { return applied(kLess, a, b); }
inline Symbol operator<=(Symbol a, Symbol b) { return applied(kLessEqual, a, b); }
inline Symbol operator>(Symbol a, Symbol b) { return b < a; }
inline Symbol operator>=(Symbol a, Symbol b) { return b <= a; }
inline Symbol operator==(Symbol a, Symbol b) { return applied(kEqual, a, b); }
inline Symbol operator!=(Symbol a, Symbol b) { return applied(kNotEqual, a, b); }
inline Term operator&(Symbol a, Symbol b) { return a * b; }
inline Symbol& operator&=(Symbol& a, Symbol b) { return a *= b; }
inline Symbol& operator|=(Symbol& a, Symbol b) { return a += b; }
inline Symbol& operator|=(Symbol& a, Term b) { return a += b; }

inline Symbol larger(Symbol a, Symbol b) { return applied(kMaximum, a, b); }
inline Symbol magnitude(Symbol a) { return applied(kAbsolute, a); }
inline Symbol reciprocal(Symbol a) { return applied(kDivide, 1.0, a); }
inline Symbol select(Symbol where, Symbol a, Symbol b) { return applied(kWhere, where, a, b); }
inline bool is_zero(Symbol a) { return a.id == Builder::kZero; }
inline bool any(Symbol may_hold) { return !is_zero(may_hold); }

template <>
inline Symbol constant<Symbol>(double value) {
  return value;
}

template <class T>
using Span = std::pair<T*, int>;

// `while (any(goes_on())) step();` for at most 64 turns. `state` lists the numbers that a step leaves for the next.
template <class GoesOn, class Step, class... Spans>
void double_while(const GoesOn& goes_on, const Step& step, Spans... state) {
  constexpr int kMostTurns = 64;
  if constexpr (!std::is_same_v<decltype(goes_on()), Symbol>) {
    for (int turn = 0; turn < kMostTurns && any(goes_on()); ++turn) step();
  } else {
    Symbol turn;
    std::vector<Symbol*> places{&turn};
    for (const Span<Symbol>& span : {state...})
      for (int i = 0; i < span.second; ++i) places.push_back(span.first + i);
    Ids ids(places.size());
    const auto read = [&] {
      for (size_t i = 0; i < ids.size(); ++i) ids[i] = places[i]->id;
    };
    const auto write = [&] {
      for (size_t i = 0; i < ids.size(); ++i) places[i]->id = ids[i];
    };
    read();
    writing->repeat(
        ids, [&] { return write(), int(Symbol((turn < kMostTurns) & goes_on()).id); },
        [&] { step(), turn += 1.0, read(); });
    write();
  }
}

}  // namespace qjax
