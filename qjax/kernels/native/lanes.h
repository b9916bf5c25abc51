// Numbers that hold one point in each SIMD lane.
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
inline double reciprocal(double a) { return 1.0 / a; }
inline Real reciprocal(Real a) { return 1.0 / a; }
inline Complex reciprocal(Complex a) {
  const Real scale = 1.0 / magnitude(a), re = a.re * scale, im = a.im * scale;
  const Real factor = scale / (re * re + im * im);
  return {re * factor, -im * factor};
}
inline Real select(Mask where, Real a, Real b) { return where ? a : b; }
inline Complex select(Mask where, Complex a, Complex b) { return {where ? a.re : b.re, where ? a.im : b.im}; }

inline bool any(bool one_point) { return one_point; }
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

template <>
inline double constant<double>(double value) {
  return value;
}

// Uninitialised, aligned working memory.
template <class T>
std::unique_ptr<T[]> scratch(int64_t count) {
  return std::unique_ptr<T[]>(new T[count + 1]);
}

}  // namespace qjax
