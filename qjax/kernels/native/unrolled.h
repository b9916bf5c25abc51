// The doubling step of reduction.h for the smallest orders, where counting rows and columns would cost several times
// the arithmetic. Every loop is written out by the compiler, and the blocks stay in registers.
#pragma once

#include "lanes.h"

#define UNROLLED_FOR _Pragma("GCC unroll 16") for

namespace qjax {

constexpr int kLargestUnrolled = 4;

template <class T, int n>
struct Unrolled {
  // Where each part of a row begins.
  static constexpr int kLocal = 0, kUp = n, kDown = 2 * n, kExit = 3 * n, kWidth = 3 * n + 1;

  T rates[n][kWidth] = {};
  T gained[n][n + 1] = {};  // by the first level, in `local` and `exit`

  // Returns the largest chance that the next step, before doubling, is up.
  __attribute__((always_inline)) PartOf<T> double_the_step() {
    T next[n][kWidth];
    UNROLLED_FOR (int i = 0; i < n; ++i)
      UNROLLED_FOR (int j = 0; j < kWidth; ++j) next[i][j] = rates[i][j];
    UNROLLED_FOR (int k = 0; k < n; ++k) eliminate(next, k);

    PartOf<T> climb{};
    UNROLLED_FOR (int i = 0; i < n; ++i) {
      T after_up[kWidth] = {}, after_down[kWidth] = {}, *row = rates[i];
      UNROLLED_FOR (int j = kUp; j < kWidth; ++j)
        UNROLLED_FOR (int k = 0; k < n; ++k)
          after_up[j] += row[kUp + k] * next[k][j], after_down[j] += row[kDown + k] * next[k][j];
      PartOf<T> rises{};
      UNROLLED_FOR (int j = 0; j < n; ++j) {
        row[kUp + j] = after_up[kUp + j], row[kDown + j] = after_down[kDown + j];
        row[kLocal + j] += after_up[kDown + j] + after_down[kUp + j];
        gained[i][j] += after_up[kDown + j];
        rises += magnitude(next[i][kUp + j]);
      }
      row[kExit] += after_up[kExit] + after_down[kExit], gained[i][n] += after_up[kExit];
      climb = larger(rises, climb);
    }
    return climb;
  }

 private:
  __attribute__((always_inline)) static void eliminate(T (&a)[n][kWidth], int k) {
    T pivot = a[k][kExit];
    UNROLLED_FOR (int j = k + 1; j < kExit; ++j) pivot += a[k][j];
    const T scale = reciprocal(pivot);
    UNROLLED_FOR (int j = k + 1; j < kWidth; ++j) {
      a[k][j] = a[k][j] * scale;
      UNROLLED_FOR (int i = 0; i < n; ++i)
        if (i != k) a[i][j] += a[i][k] * a[k][j];
    }
  }
};

}  // namespace qjax
