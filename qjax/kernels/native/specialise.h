// Writing a program again with what is known of a call: the values that its points share become constants.
#pragma once

#include <optional>

#include "operations.h"

namespace qjax {

// For each entry of each input in turn, its value if all the points share it.
using Shared = std::vector<std::optional<double>>;

// Runs a call for some points. The numbers of each operand, for all the points, follow those of the last; so for
// results.
template <class Run>
void run_call(const Call& call, int64_t points, void* operands, void* results, const Run& run) {
  const auto arrays = [points](const std::vector<Call::Shape>& shapes, const std::vector<int64_t>& sizes, void* data) {
    Arrays found;
    for (size_t i = 0; i < shapes.size(); data = static_cast<double*>(data) + points * sizes[i++])
      found.emplace_back(data, points * shapes[i].rows, shapes[i].width, shapes[i].last_axis);
    return found;
  };
  Arrays in = arrays(call.in, call.in_sizes, operands);
  for (const Call::Table& it : call.tables)
    in.emplace_back(const_cast<int64_t*>(it.bytes.data()), it.shape.rows, it.shape.width, it.shape.last_axis);
  run(call.operation, in, arrays(call.out, call.out_sizes, results));
}

inline void run_call(const Call& call, int64_t points, double* operands, double* results) {
  run_call(call, points, operands, results, call.is_complex ? run_operation<Complex> : run_operation<Real>);
}

class Specialised {
 public:
  // With `write_out`, kernels of small or sparse operands are written out. Sparse products always are.
  Specialised(const Program& program, const Shared& shared, bool write_out)
      : program_(program), shared_(shared), write_out_(write_out), ids_(program.instructions.size()) {
    writing = &builder;
    replay(0, ids_.size());
    for (int output : program.outputs) outputs.push_back(ids_[output]);
  }

  Builder builder;
  Ids outputs;

 private:
  // A dense kernel does several products in the time of one that is written out, but its operands must be copied.
  static constexpr int kWrittenForEachNumber = 8, kMostDenseNumbers = 1 << 15, kMostWritten = 1 << 19;

  void replay(int first, int end) {
    for (int at = first; at < end; ++at) {
      const Instruction it = program_.instructions[at];
      if (it.op == kConstant)
        ids_[at] = builder.constant(it.number());
      else if (it.op == kInput)
        ids_[at] = shared_[it.c] ? builder.constant(*shared_[it.c]) : builder.append(it);
      else if (it.op == kCall)
        call(program_.calls[it.a], &ids_[at + 1]);
      else if (it.op == kLoop)
        loop(at), at = it.c;
      else if (it.is_elementwise())
        ids_[at] = builder.apply(it.op, ids_[it.a], ids_[it.b], ids_[it.c]);
    }
  }

  void loop(int at) {
    const auto& list = program_.instructions;
    const int first = at - list[at].a, test = list[at].b;
    Ids state;
    for (int carry = first; carry < at; ++carry) state.push_back(ids_[list[carry].a]);
    const auto take_state = [&] { std::copy(state.begin(), state.end(), ids_.begin() + first); };
    builder.repeat(
        state, [&] { return take_state(), replay(at + 1, test), ids_[list[test].a]; },
        [&] {
          replay(test + 1, list[at].c);
          for (int carry = first; carry < at; ++carry) state[carry - first] = ids_[list[carry].b];
        });
    take_state();
  }

  void call(const Call& call, int32_t* results) {
    Ids operands;
    for (int operand : call.operands) operands.push_back(builder.or_zero(ids_[operand]));
    if (std::all_of(operands.begin(), operands.end(), [&](int id) { return builder.is_constant(id); }))
      return fold(call, operands, results);
    if (written_out(call, operands, results)) return;
    const int id = builder.append({kCall, int(builder.calls.size()), 0, 0});
    builder.calls.push_back({&call, std::move(operands), builder.wanted});
    for (int i = 0; i < call.results; ++i) results[i] = builder.append({kResult, id, 0, 0});
  }

  void fold(const Call& call, const Ids& operands, int32_t* results) {
    std::vector<double> in, out(call.results);
    for (int id : operands) in.push_back(builder.list[id].number());
    run_call(call, 1, in.data(), out.data());
    for (double value : out) *results++ = builder.constant(value + 0.0);  // with no sign on a zero
  }

  // The most instructions that it is worth writing in place of a call.
  int64_t allowance(const Call& call) const {
    if (call.is_complex || call.operation == "transform" || builder.size() > 4 * kMostWritten) return 0;
    if (call.operation == "product") return kMostWritten;
    if (!write_out_) return 0;
    if (is_on_a_chain(call.operation)) return call.results < kMostWritten / 16 ? kMostWritten : 0;
    const int64_t numbers = call.operands.size() + call.results;
    return numbers <= kMostDenseNumbers ? kWrittenForEachNumber * (numbers + 256) : 0;
  }

  bool written_out(const Call& call, const Ids& operands, int32_t* results) {
    const int64_t most = allowance(call);
    if (!most) return false;
    std::vector<Symbol> in, out(call.results);
    for (int id : operands) in.push_back(Symbol::of(id));
    const int size = builder.size(), depth = builder.depth, wanted = builder.wanted, doubt = builder.doubt;
    bool fits = true;
    builder.most = size + most;
    try {
      run_call(call, 1, in.data(), out.data(), run_operation<Symbol>);
      for (Symbol value : out) *results++ = value.id;
    } catch (const NotWrittenOut&) {
      builder.return_to(size), builder.depth = depth, builder.wanted = wanted, builder.doubt = doubt;
      fits = false;
    }
    builder.most = INT_MAX;
    return fits;
  }

  const Program& program_;
  const Shared& shared_;
  bool write_out_;
  Ids ids_;  // in the new list, of each instruction of the old
};

}  // namespace qjax
