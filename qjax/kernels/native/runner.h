// Running a program on a batch: which form of it suits the batch, and how many points go in a tile.
// The choice rests on the call alone, so the same call always gives the same digits.
#pragma once

#include "machine.h"

namespace qjax {

class Runner {
 public:
  explicit Runner(const int32_t* encoded) : program_(encoded) {
    for (int width : program_.input_widths) nothing_shared_.resize(nothing_shared_.size() + width);
  }

  static std::shared_ptr<const Runner> of(const int32_t* encoded) {
    return remembered<Runner>(Program::digest(encoded), [&] { return std::make_shared<Runner>(encoded); });
  }

  const Program& program() const { return program_; }
  int64_t bytes() const { return 4 * sizeof(Instruction) * program_.instructions.size(); }

  void run(const Batch& batch) const {
    const auto assembly = form_for(batch);
    if (batch.points <= kMostAlone) return run_in<double, 1>(*assembly, batch);
    suits_wide_tiles(*assembly, batch.points) ? run_in<Real, kWidest>(*assembly, batch)
                                              : run_in<Real, 1>(*assembly, batch);
  }

  std::shared_ptr<const Assembly> form_for(const Batch& batch) const {
    if (batch.points < kWorthSpecialising) return assembled(written_out_, nothing_shared_, true);
    return assembled(specialised_, shared_in(batch), true);
  }

 private:
  // Specialising takes about as long as running a thousand points.
  static constexpr int kMostAlone = kLanes / 4 + (kLanes < 4), kWorthSpecialising = 1000;
  static constexpr int kWidest = 8;

  // Several vectors an instruction hide the cost of reading it: a wide tile takes as long as three narrow ones. That
  // pays even outside the cache. It does nothing for a kernel that stays a call, which wants many tiles to share out.
  static bool suits_wide_tiles(const Assembly& assembly, int64_t points) {
    const int64_t bytes = int64_t{assembly.slots} * kWidest * sizeof(Real);
    if (assembly.calls.empty()) return points > 3 * kLanes && bytes <= 16 << 20;
    return points >= 2 * usable_cores() * kWidest * kLanes && bytes <= 1 << 20;
  }

  struct Form {
    Shared shared;
    std::shared_ptr<const Assembly> assembly;
  };

  // With the kernels as calls.
  std::shared_ptr<const Assembly> plain() const { return assembled(plain_, nothing_shared_, false); }

  std::shared_ptr<const Assembly> assembled(Form& last, const Shared& shared, bool write_out) const {
    std::lock_guard<std::mutex> lock(turn_);
    if (!last.assembly || last.shared != shared) {
      const Specialised list(program_, shared, write_out);
      last = {shared, std::make_shared<Assembly>(Assembler(list.builder, list.outputs).assembly)};
    }
    return last.assembly;
  }

  Shared shared_in(const Batch& batch) const {
    Shared shared;
    for (size_t array = 0; array < program_.input_widths.size(); ++array)
      for (int entry = 0; entry < program_.input_widths[array]; ++entry) {
        const int64_t stride = batch.strides[array];
        const auto at = [&](int64_t point) { return batch.inputs[array][batch.row(point) * stride + entry]; };
        int64_t equal = stride ? 1 : batch.points;
        while (equal < batch.points && at(equal) == at(0)) ++equal;
        shared.push_back(equal == batch.points ? std::optional(at(0)) : std::nullopt);
      }
    return shared;
  }

  // A tile with a point in doubt is solved again by the kernels themselves, which have wide numbers.
  template <class V, int kVectors>
  void run_in(const Assembly& assembly, const Batch& batch) const {
    using Fast = Machine<V, kVectors>;
    using Careful = Machine<V, 1>;
    share_tiles(batch.points, Fast::kPoints, kVectors * assembly.cost, [&] {
      return [&, fast = Fast(program_, assembly), careful = std::optional<Careful>()](Tile tile) mutable {
        if (!fast.run(batch, tile)) return;
        if (!careful) careful.emplace(program_, *plain());
        for (int done = 0; done < tile.points; done += Careful::kPoints)
          careful->run(batch, {tile.first + done, std::min(Careful::kPoints, tile.points - done)});
      };
    });
  }

  Program program_;
  Shared nothing_shared_;
  mutable std::mutex turn_;
  mutable Form plain_, written_out_, specialised_;
};

}  // namespace qjax
