// Numbers that hold one point in each SIMD lane, and their passage to and from arrays that hold one point a row.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>

namespace qjax {

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

using Real = double __attribute__((vector_size(kLanes * sizeof(double))));
using Mask = decltype(Real{} < Real{});

struct Complex {
  Real re, im;
};

inline Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
inline Complex operator*(Complex a, Complex b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
inline Complex operator*(Complex a, double b) { return {a.re * b, a.im * b}; }
inline Complex& operator+=(Complex& a, Complex b) { return a = a + b; }

inline Real larger(Real a, Real b) { return a > b ? a : b; }
inline Real real_part(Real a) { return a; }
inline Real real_part(Complex a) { return a.re; }
inline Real magnitude(Real a) { return larger(a, -a); }
inline Real magnitude(Complex a) { return magnitude(a.re) + magnitude(a.im); }
inline Real reciprocal(Real a) { return 1.0 / a; }
inline Complex reciprocal(Complex a) {
  const Real scale = 1.0 / magnitude(a), re = a.re * scale, im = a.im * scale;
  const Real factor = scale / (re * re + im * im);
  return {re * factor, -im * factor};
}
inline Real select(Mask where, Real a, Real b) { return where ? a : b; }
inline Complex select(Mask where, Complex a, Complex b) { return {where ? a.re : b.re, where ? a.im : b.im}; }

inline bool any(Mask mask) {
  int64_t bits = 0;
  for (int lane = 0; lane < kLanes; ++lane) bits |= mask[lane];
  return bits != 0;
}

template <class T>
T constant(double value) {
  T result{};
  *reinterpret_cast<Real*>(&result) += value;
  return result;
}

// Uninitialised, aligned working memory.
template <class T>
std::unique_ptr<T[]> scratch(int64_t count) {
  return std::unique_ptr<T[]>(new T[count + 1]);
}

// Up to kLanes consecutive points. Lanes past the end of the batch repeat its last point.
struct Tile {
  int64_t first;
  int points;

  template <class T>
  void load(const void* array, int64_t count, T* tile) const {
    const int64_t width = count * (sizeof(T) / sizeof(Real));
    const double* rows[kLanes];
    for (int lane = 0; lane < kLanes; ++lane)
      rows[lane] = static_cast<const double*>(array) + (first + std::min(lane, points - 1)) * width;
    Real* to = reinterpret_cast<Real*>(tile);
    for (int64_t entry = 0; entry < width; ++entry) {
      Real value;
#pragma GCC unroll 8
      for (int lane = 0; lane < kLanes; ++lane) value[lane] = rows[lane][entry];
      to[entry] = value;
    }
  }

  template <class T>
  void store(const T* tile, int64_t count, void* array) const {
    const int64_t width = count * (sizeof(T) / sizeof(Real));
    const Real* from = reinterpret_cast<const Real*>(tile);
    constexpr int64_t kStrip = 128;  // so that the strided reads stay in the first-level cache
    for (int64_t start = 0; start < width; start += kStrip)
      for (int lane = 0; lane < points; ++lane) {
        double* row = static_cast<double*>(array) + (first + lane) * width;
        for (int64_t entry = start; entry < std::min(width, start + kStrip); ++entry) row[entry] = from[entry][lane];
      }
  }
};

}  // namespace qjax
