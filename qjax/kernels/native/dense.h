// Dense matrix products and subtraction-free elimination on a tile.
#pragma once

#include <type_traits>
#include <vector>

#include "lanes.h"

namespace qjax {

template <class T>
struct Matrix {
  T* data;
  int stride;
  T* operator[](int row) const { return data + int64_t{row} * stride; }
  Matrix from(int row, int column) const { return {(*this)[row] + column, stride}; }
};

// Some rows of a matrix, used in place.
template <class T>
struct Rows {
  Matrix<T> matrix;
  const int* chosen;
  T* operator[](int row) const { return matrix[chosen[row]]; }
};

// A block of kRows by kColumns results stays in registers while the inner index runs.
template <int kRows, int kColumns, bool kAdd, class T, class B>
inline void multiply_block(Matrix<T> c, Matrix<T> a, const B& b, int column, int inner) {
  T sum[kRows][kColumns];
#pragma GCC unroll 4
  for (int i = 0; i < kRows; ++i)
#pragma GCC unroll 4
    for (int j = 0; j < kColumns; ++j) sum[i][j] = kAdd ? c[i][column + j] : T{};
  for (int k = 0; k < inner; ++k) {
    const T* row = b[k] + column;
#pragma GCC unroll 4
    for (int i = 0; i < kRows; ++i)
#pragma GCC unroll 4
      for (int j = 0; j < kColumns; ++j) sum[i][j] += a[i][k] * row[j];
  }
#pragma GCC unroll 4
  for (int i = 0; i < kRows; ++i)
#pragma GCC unroll 4
    for (int j = 0; j < kColumns; ++j) c[i][column + j] = sum[i][j];
}

template <int kRows, bool kAdd, class T, class B>
inline void multiply_strip(Matrix<T> c, Matrix<T> a, const B& b, int column, int end, int inner) {
  constexpr int kWidest = kLanes == 8 && std::is_same_v<T, Real> ? 4 : 2;
  for (; column + kWidest <= end; column += kWidest) multiply_block<kRows, kWidest, kAdd>(c, a, b, column, inner);
  if (kWidest > 2 && column + 2 <= end) multiply_block<kRows, 2, kAdd>(c, a, b, column, inner), column += 2;
  if (column < end) multiply_block<kRows, 1, kAdd>(c, a, b, column, inner);
}

// c = a b, or c += a b.
template <bool kAdd, class T, class B>
void multiply(Matrix<T> c, Matrix<T> a, const B& b, int rows, int inner, int columns) {
  constexpr int kPanel = 32;  // columns of b that stay in the second-level cache at large orders
  for (int start = 0; start < columns; start += kPanel) {
    const int end = std::min(columns, start + kPanel);
    int row = 0;
    if constexpr (std::is_same_v<T, Real>)
      for (; row + 4 <= rows; row += 4) multiply_strip<4, kAdd>(c.from(row, 0), a.from(row, 0), b, start, end, inner);
    for (; row + 2 <= rows; row += 2) multiply_strip<2, kAdd>(c.from(row, 0), a.from(row, 0), b, start, end, inner);
    if (row < rows) multiply_strip<1, kAdd>(c.from(row, 0), a.from(row, 0), b, start, end, inner);
  }
}

template <class T>
void flip(const T* matrix, int rows, int columns, T* transposed) {
  for (int i = 0; i < rows; ++i)
    for (int j = 0; j < columns; ++j) transposed[j * rows + i] = matrix[i * columns + j];
}

template <class T>
inline T total(const T* values, int count) {
  T even{}, odd{};
  int i = 0;
  for (; i + 2 <= count; i += 2) even += values[i], odd += values[i + 1];
  return i < count ? even + odd + values[i] : even + odd;
}

// The largest row sum of magnitudes.
template <class T>
Real norm(Matrix<T> a, int rows, int columns) {
  Real largest{};
  for (int i = 0; i < rows; ++i) {
    Real sum{};
    for (int j = 0; j < columns; ++j) sum += magnitude(a[i][j]);
    largest = larger(sum, largest);
  }
  return largest;
}

// Gauss-Jordan elimination of the states first..last-1 from rows of rates; see portable/dense.py for the definition.
// A pivot is the sum of its row from the next column up to `rates`. `mend(row, k, pivot)` may replace it.
template <class T, class Mend>
void eliminate(Matrix<T> a, int first, int last, int rates, int width, const Mend& mend) {
  if (last - first <= 2) {
    for (int k = first; k < last; ++k) {
      T* __restrict row = a[k];
      const T scale = reciprocal(mend(row, k, total(row + k + 1, rates - k - 1)));
      if (last - first == 1) {
        for (int j = k + 1; j < width; ++j) row[j] = row[j] * scale;
        return;
      }
      T* __restrict other = a[first + last - 1 - k];
      const T weight = other[k];
      for (int j = k + 1; j < width; ++j) other[j] += weight * (row[j] = row[j] * scale);
    }
    return;
  }
  const int count = last - first, middle = first + (count > 4 ? (count + 7) / 8 * 4 : 2);
  eliminate(a, first, middle, rates, width, mend);
  multiply<true>(a.from(middle, middle), a.from(middle, first), a.from(first, middle), last - middle, middle - first,
                 width - middle);
  eliminate(a, middle, last, rates, width, mend);
  multiply<true>(a.from(first, last), a.from(first, middle), a.from(middle, last), middle - first, last - middle,
                 width - last);
}

// x = c + a x b, by doubling. x holds c on entry.
//
// From the second power on, a matrix acts only through its core: the indices whose row and column are both not zero.
// So x = c + a c b + a z b, where z solves the same equation on the cores, which for R and G are often small.
template <class T>
class Stein {
 public:
  Stein(int rows, int columns) : m_(rows), n_(columns) {
    for (auto* memory : {&a_, &b_, &z_, &once_, &work_}) *memory = scratch<T>(int64_t{std::max(m_, n_)} * std::max(m_, n_));
  }

  void solve(T* a, T* b, T* x) {
    const int m = pack_core({a, m_}, m_, rows_, a_.get()), n = pack_core({b, n_}, n_, columns_, b_.get());
    const Matrix<T> once{once_.get(), n_}, z{z_.get(), n};
    sandwich<false>(once, {a, m_}, {x, n_}, {b, n_}, m_, n_);
    for (int i = 0; i < m; ++i)
      for (int j = 0; j < n; ++j) z[i][j] = once[rows_[i]][columns_[j]];
    for (int step = 0; step < 64; ++step) {
      sandwich<true>(z, {a_.get(), m}, z, {b_.get(), n}, m, n);
      // What is left of the series is about the square of this.
      if (!any(norm<T>({a_.get(), m}, m, m) * norm<T>({b_.get(), n}, n, n) > 0x1p-27)) break;
      square(a_.get(), m);
      square(b_.get(), n);
    }
    for (int i = 0; i < m_; ++i)
      for (int k = 0; k < m; ++k) a_[i * m + k] = a[i * m_ + rows_[k]];
    multiply<false>(Matrix<T>{work_.get(), n}, {a_.get(), m}, z, m_, m, n);
    multiply<true>(once, {work_.get(), n}, Rows<T>{{b, n_}, columns_.data()}, m_, n, n_);
    for (int i = 0; i < m_ * n_; ++i) x[i] += once_[i];
  }

 private:
  static int pack_core(Matrix<T> full, int order, std::vector<int>& core, T* packed) {
    core.clear();
    for (int k = 0; k < order; ++k) {
      Real row{}, column{};
      for (int i = 0; i < order; ++i) row += magnitude(full[k][i]), column += magnitude(full[i][k]);
      if (any(row != 0) && any(column != 0)) core.push_back(k);
    }
    for (int i : core)
      for (int j : core) *packed++ = full[i][j];
    return core.size();
  }

  // out = a x b, or out += a x b.
  template <bool kAdd>
  void sandwich(Matrix<T> out, Matrix<T> a, Matrix<T> x, Matrix<T> b, int m, int n) {
    multiply<false>(Matrix<T>{work_.get(), n}, a, x, m, m, n);
    multiply<kAdd>(out, {work_.get(), n}, b, m, n, n);
  }

  void square(T* a, int order) {
    multiply<false>(Matrix<T>{work_.get(), order}, {a, order}, Matrix<T>{a, order}, order, order, order);
    std::copy_n(work_.get(), order * order, a);
  }

  int m_, n_;
  std::vector<int> rows_, columns_;
  std::unique_ptr<T[]> a_, b_, z_, once_, work_;
};

}  // namespace qjax
