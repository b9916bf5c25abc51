// Subtraction-free elimination of dense matrices, and the Stein equation.
#pragma once

#include <vector>

#include "matrices.h"
#include "symbols.h"

namespace qjax {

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
PartOf<T> norm(Matrix<T> a, int rows, int columns) {
  PartOf<T> largest{};
  for (int i = 0; i < rows; ++i) {
    PartOf<T> sum{};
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
    for (auto* memory : {&a_, &b_, &z_, &once_, &work_})
      *memory = scratch<T>(int64_t{std::max(m_, n_)} * std::max(m_, n_));
  }

  void solve(T* a, T* b, T* x) {
    const int m = pack_core({a, m_}, m_, rows_, a_.get()), n = pack_core({b, n_}, n_, columns_, b_.get());
    const Matrix<T> once{once_.get(), n_}, z{z_.get(), n};
    sandwich<false>(once, {a, m_}, {x, n_}, {b, n_}, m_, n_);
    for (int i = 0; i < m; ++i)
      for (int j = 0; j < n; ++j) z[i][j] = once[rows_[i]][columns_[j]];
    const auto add_terms = [&] { sandwich<true>(z, {a_.get(), m}, z, {b_.get(), n}, m, n); };
    // What is left of the series is about the square of this.
    const auto goes_on = [&] { return norm<T>({a_.get(), m}, m, m) * norm<T>({b_.get(), n}, n, n) > 0x1p-27; };
    add_terms();
    double_while(goes_on, [&] { square(a_.get(), m), square(b_.get(), n), add_terms(); },
                 Span<T>(a_.get(), m * m), Span<T>(b_.get(), n * n), Span<T>(z_.get(), m * n));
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
      PartOf<T> row{}, column{};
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
