// Numbers that hold one point in each SIMD lane. Most of the kernel also runs on a plain double, which is one point.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <type_traits>

#ifdef __AVX2__
#include <immintrin.h>
#endif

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

struct Symbol;  // see symbols.h

template <class T>
constexpr int kPointsIn = std::is_same_v<T, double> || std::is_same_v<T, Symbol> ? 1 : kLanes;
// The real part of a T, and the truth values for its points.
template <class T>
using PartOf = std::conditional_t<kPointsIn<T> == 1, T, Real>;
template <class T>
using MaskOf = std::conditional_t<std::is_same_v<T, double>, int64_t, std::conditional_t<kPointsIn<T> == 1, T, Mask>>;

inline Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
inline Complex operator*(Complex a, Complex b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
inline Complex operator*(Complex a, double b) { return {a.re * b, a.im * b}; }
inline Complex& operator+=(Complex& a, Complex b) { return a = a + b; }
inline Complex operator+(Complex a, double b) { return {a.re + b, a.im}; }
inline Complex operator+(double a, Complex b) { return b + a; }
inline Complex& operator+=(Complex& a, double b) { return a = a + b; }

inline double larger(double a, double b) { return a > b ? a : b; }
inline Real larger(Real a, Real b) { return a > b ? a : b; }
inline double magnitude(double a) { return larger(a, -a); }
inline Real magnitude(Real a) { return larger(a, -a); }
inline Real magnitude(Complex a) { return magnitude(a.re) + magnitude(a.im); }
inline double reciprocal(double a) { return 1.0 / a; }
inline Real reciprocal(Real a) { return 1.0 / a; }
inline Complex reciprocal(Complex a) {
  const Real scale = 1.0 / magnitude(a), re = a.re * scale, im = a.im * scale;
  const Real factor = scale / (re * re + im * im);
  return {re * factor, -im * factor};
}
inline double select(bool where, double a, double b) { return where ? a : b; }
inline Real select(Mask where, Real a, Real b) { return where ? a : b; }
inline Complex select(Mask where, Complex a, Complex b) { return {where ? a.re : b.re, where ? a.im : b.im}; }

inline bool any(bool one_point) { return one_point; }
inline bool any(Mask mask) {
#if defined(__AVX512F__)
  return _mm512_test_epi64_mask(__m512i(mask), __m512i(mask));
#elif defined(__AVX2__)
  return !_mm256_testz_si256(__m256i(mask), __m256i(mask));
#else
  return mask[0] | mask[1];
#endif
}

inline bool is_zero(double a) { return a == 0; }
inline bool is_zero(Real a) { return !any(a != 0); }
inline bool is_zero(Complex a) { return !any((a.re != 0) | (a.im != 0)); }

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
