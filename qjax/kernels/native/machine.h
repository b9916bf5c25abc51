// Runs assembled code on a tile of points. A slot holds one value for all of them, as kVectors vectors.
#pragma once

#include "assembly.h"
#include "specialise.h"

namespace qjax {

// The points of a call. An input that they share has the stride 0. If there are `rows`, only those points are solved.
struct Batch {
  const double* const* inputs;
  const int64_t* strides;
  double* const* outputs;
  int64_t points;
  const int64_t* rows;

  int64_t row(int64_t point) const { return rows ? rows[point] : point; }
};

#define EACH_VECTOR _Pragma("GCC unroll 8") for (int k = 0; k < kVectors; ++k)

template <class V, int kVectors>
class Machine {
 public:
  static constexpr int kPoints = kPointsIn<V> * kVectors;

  Machine(const Program& program, const Assembly& assembly)
      : program_(program), assembly_(assembly), slots_(scratch<Slot>(assembly.slots)) {
    for (const auto& [slot, value] : assembly.constants) std::fill_n(lanes(slot), kPoints, value);
  }

  // Gives whether any of the points is in doubt.
  bool run(const Batch& batch, Tile tile) {
    int64_t rows[kPoints];
    for (int lane = 0; lane < kPoints; ++lane) rows[lane] = batch.row(tile.first + std::min(lane, tile.points - 1));
    for (const Assembly::Input& it : assembly_.inputs) {
      const double* from = batch.inputs[it.array] + it.entry;
      const int64_t stride = batch.strides[it.array];
      for (int lane = 0; lane < kPoints; ++lane) lanes(it.slot)[lane] = from[rows[lane] * stride];
    }
    execute(tile.points);
    const int32_t* slot = assembly_.outputs.data();
    for (size_t array = 0; array < program_.output_widths.size(); ++array)
      for (int entry = 0, width = program_.output_widths[array]; entry < width; ++entry, ++slot)
        for (int lane = 0; lane < tile.points; ++lane)
          batch.outputs[array][rows[lane] * width + entry] = lanes(*slot)[lane];
    return holds_somewhere(assembly_.doubt);
  }

 private:
  using Slot = V[kVectors];

  double* lanes(int slot) { return reinterpret_cast<double*>(slots_[slot]); }

  bool holds_somewhere(int slot) const {
    bool holds = false;
    EACH_VECTOR holds |= any(slots_[slot][k] != 0);
    return holds;
  }

  void execute(int points) {
    Slot* const slots = slots_.get();
    const int32_t *const start = assembly_.code.data(), *const end = start + assembly_.code.size();
    for (const int32_t* at = start; at < end;) {
      const Op op = Op(at[0]);
      if (op == kMultiplyAdd) {
        at = sum(at, slots);
      } else if (op > kEnd) {
        with_function<V>(op, [&](auto function) {
          const V *a = slots[at[2]], *b = slots[at[3]], *c = slots[at[4]];
          V* result = slots[at[1]];
          EACH_VECTOR result[k] = function(a[k], b[k], c[k]);
        });
        at += 5;
      } else if (op == kWhile) {
        at = holds_somewhere(at[1]) ? at + 3 : start + at[2];
      } else if (op == kEnd) {
        check_for_interruption(), at = start + at[1];
      } else {
        call(assembly_.calls[at[1]], points), at += 2;
      }
    }
  }

  __attribute__((always_inline)) static const int32_t* sum(const int32_t* at, Slot* slots) {
    V total[kVectors] = {}, *result = slots[at[1]];
    const int32_t *constants = at + 4 + 2 * at[2], *end = constants + 3 * at[3];
    for (at += 4; at < constants; at += 2) {
      const V *a = slots[at[0]], *b = slots[at[1]];
      EACH_VECTOR total[k] += a[k] * b[k];
    }
    for (; at < end; at += 3) {
      const V* a = slots[at[0]];
      double factor;
      std::memcpy(&factor, at + 1, sizeof factor);
      EACH_VECTOR total[k] += a[k] * factor;
    }
    EACH_VECTOR result[k] = total[k];
    return end;
  }

  // The kernels take a row for each point. They get only the points that are wanted; the others have results of 0.
  __attribute__((noinline)) void call(const Assembly::PlacedCall& placed, int points) {
    int taken[kPoints], count = 0;
    for (int lane = 0; lane < points; ++lane)
      if (lanes(placed.wanted)[lane] != 0) taken[count++] = lane;
    operands_.resize(std::max(operands_.size(), count * placed.operands.size()));
    results_.resize(std::max(results_.size(), count * placed.results.size()));

    const int32_t* slot = placed.operands.data();
    double* rows = operands_.data();
    for (int64_t size : placed.call->in_sizes) {
      for (int64_t entry = 0; entry < size; ++entry, ++slot)
        for (int i = 0; i < count; ++i) rows[i * size + entry] = lanes(*slot)[taken[i]];
      rows += count * size;
    }
    if (count) run_call(*placed.call, count, operands_.data(), results_.data());

    slot = placed.results.data(), rows = results_.data();
    for (int64_t size : placed.call->out_sizes) {
      for (int64_t entry = 0; entry < size; ++entry, ++slot) {
        if (*slot < 0) continue;
        double* result = lanes(*slot);
        if (count < points) std::fill_n(result, points, 0.0);
        for (int i = 0; i < count; ++i) result[taken[i]] = rows[i * size + entry];
        std::fill(result + points, result + kPoints, result[points - 1]);
      }
      rows += count * size;
    }
  }

  const Program& program_;
  const Assembly& assembly_;
  std::unique_ptr<Slot[]> slots_;
  std::vector<double> operands_, results_;
};

}  // namespace qjax
