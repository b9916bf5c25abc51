// The passage between arrays that hold one point a row, and tiles that hold one point in each lane.
#pragma once

#include <cstring>
#include <utility>
#include <vector>

#include "lanes.h"

namespace qjax {

// Swaps the lanes of `a` whose number has the bit kBit with those of `b` whose number has not.
template <int kBit, int... kLane>
inline void swap_lanes(Real& a, Real& b, std::integer_sequence<int, kLane...>) {
#if defined(__clang__)
  const Real low = __builtin_shufflevector(a, b, (kLane & kBit ? kLane - kBit + kLanes : kLane)...);
  b = __builtin_shufflevector(a, b, (kLane & kBit ? kLane + kLanes : kLane + kBit)...);
#else
  const Real low = __builtin_shuffle(a, b, Mask{(kLane & kBit ? kLane - kBit + kLanes : kLane)...});
  b = __builtin_shuffle(a, b, Mask{(kLane & kBit ? kLane + kLanes : kLane + kBit)...});
#endif
  a = low;
}

template <int kBit = 1>
__attribute__((always_inline)) inline void transpose(Real (&square)[kLanes]) {
#pragma GCC unroll 8
  for (int i = 0; i < kLanes; ++i)
    if (!(i & kBit)) swap_lanes<kBit>(square[i], square[i + kBit], std::make_integer_sequence<int, kLanes>());
  if constexpr (2 * kBit < kLanes) transpose<2 * kBit>(square);
}

// Which runs of kLanes numbers in a row hold any of the given entries. An operation may read few of a long table.
template <class T>
std::vector<char> runs_holding(const int32_t* entries, int64_t count, int64_t width) {
  constexpr int kParts = sizeof(T) / sizeof(PartOf<T>);
  std::vector<char> wanted(width * kParts / kLanes + 1);
  for (int64_t i = 0; i < count; ++i) wanted[int64_t{entries[i]} * kParts / kLanes] = 1;
  return wanted;
}

// Consecutive points. Lanes past the end of the batch repeat its last point.
struct Tile {
  int64_t first;
  int points;

  template <class T>
  void load(const void* array, int64_t count, T* tile, const char* wanted_runs = nullptr) const {
    if constexpr (kPointsIn<T> == 1)
      return void(std::copy_n(static_cast<const T*>(array) + first * count, count, tile));
    const int64_t width = count * (sizeof(T) / sizeof(Real));
    const double* rows[kLanes];
    for (int lane = 0; lane < kLanes; ++lane)
      rows[lane] = static_cast<const double*>(array) + (first + std::min(lane, points - 1)) * width;
    Real* to = reinterpret_cast<Real*>(tile);
    for (int64_t entry = 0; entry < width && width < kLanes; ++entry) {
      Real value;
#pragma GCC unroll 8
      for (int lane = 0; lane < kLanes; ++lane) value[lane] = rows[lane][entry];
      to[entry] = value;
    }
    for (int64_t run = 0; run * kLanes < width && width >= kLanes; ++run) {
      if (wanted_runs && !wanted_runs[run]) continue;
      const int64_t start = std::min(run * kLanes, width - kLanes);  // the last run overlaps the one before
      Real square[kLanes];
#pragma GCC unroll 8
      for (int lane = 0; lane < kLanes; ++lane) std::memcpy(&square[lane], rows[lane] + start, sizeof(Real));
      transpose(square);
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i) to[start + i] = square[i];
    }
  }

  template <class T>
  void store(const T* tile, int64_t count, void* array) const {
    if constexpr (kPointsIn<T> == 1) return void(std::copy_n(tile, count, static_cast<T*>(array) + first * count));
    const int64_t width = count * (sizeof(T) / sizeof(Real));
    const Real* from = reinterpret_cast<const Real*>(tile);
    double* rows = static_cast<double*>(array) + first * width;
    if (width < kLanes || points < kLanes) {
      for (int lane = 0, end = points; lane < end; ++lane)
        for (int64_t entry = 0; entry < width; ++entry) rows[lane * width + entry] = from[entry][lane];
      return;
    }
    for (int64_t run = 0; run < width; run += kLanes) {
      const int64_t start = std::min(run, width - kLanes);
      Real square[kLanes];
#pragma GCC unroll 8
      for (int i = 0; i < kLanes; ++i) square[i] = from[start + i];
      transpose(square);
#pragma GCC unroll 8
      for (int lane = 0; lane < kLanes; ++lane) std::memcpy(rows + lane * width + start, &square[lane], sizeof(Real));
    }
  }
};

}  // namespace qjax
