// Products of dense matrices: on a tile, and on one point, where the lanes take neighbouring columns.
#pragma once

#include <cstring>

#include "threads.h"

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
  constexpr int kWidest = !std::is_same_v<T, Real> ? 2 : kLanes == 8 ? 4 : 3;  // as many as the registers hold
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

// Some columns of b, padded with zeros to whole vectors.
struct Panel {
  static constexpr int kVectors = kLanes == 8 ? 4 : 3, kColumns = kVectors * kLanes, kDepth = 96;
  Real rows[kDepth][kVectors];
};

// c += a times the panel, in kRows rows and `columns` columns.
template <int kRows, int kVectors>
inline void add_panel_block(Matrix<double> c, Matrix<double> a, const Panel& panel, int inner, int columns) {
  Real sum[kRows][kVectors] = {};
  for (int k = 0; k < inner; ++k)
#pragma GCC unroll 4
    for (int i = 0; i < kRows; ++i)
#pragma GCC unroll 4
      for (int j = 0; j < kVectors; ++j) sum[i][j] += a[i][k] * panel.rows[k][j];
#pragma GCC unroll 4
  for (int i = 0; i < kRows; ++i)
#pragma GCC unroll 4
    for (int j = 0; j < kVectors; ++j) {
      Real value = sum[i][j], old;
      double* place = c[i] + j * kLanes;
      if ((j + 1) * kLanes <= columns) {
        std::memcpy(&old, place, sizeof old);
        value += old;
        std::memcpy(place, &value, sizeof value);
      } else {
        for (int lane = 0; lane < columns - j * kLanes; ++lane) place[lane] += value[lane];
      }
    }
}

template <int kVectors = Panel::kVectors>
void add_panel(Matrix<double> c, Matrix<double> a, const Panel& panel, int rows, int inner, int columns) {
  if constexpr (kVectors > 1)
    if (columns <= (kVectors - 1) * kLanes) return add_panel<kVectors - 1>(c, a, panel, rows, inner, columns);
  int row = 0;
  for (; row + 4 <= rows; row += 4) add_panel_block<4, kVectors>(c.from(row, 0), a.from(row, 0), panel, inner, columns);
  for (; row < rows; ++row) add_panel_block<1, kVectors>(c.from(row, 0), a.from(row, 0), panel, inner, columns);
}

template <bool kAdd, class B>
void multiply_by_panels(Matrix<double> c, Matrix<double> a, const B& b, int rows, int inner, int columns) {
  for (int i = 0; !kAdd && i < rows; ++i) std::fill_n(c[i], columns, 0.0);
  Panel panel;
  for (int first = 0; first < inner; first += Panel::kDepth)
    for (int column = 0; column < columns; column += Panel::kColumns) {
      const int depth = std::min(Panel::kDepth, inner - first), width = std::min(Panel::kColumns, columns - column);
      for (int k = 0; k < depth; ++k) {
        if (width == Panel::kColumns) {
          std::memcpy(panel.rows[k], b[first + k] + column, sizeof panel.rows[k]);
        } else {
          panel.rows[k][(width - 1) / kLanes] = Real{};
          std::memcpy(panel.rows[k], b[first + k] + column, width * sizeof(double));
        }
      }
      add_panel(c.from(0, column), a.from(0, first), panel, rows, depth, width);
    }
}

// Cores that have no points of their own share a large product, by strips of rows.
template <bool kAdd, class B>
void multiply(Matrix<double> c, Matrix<double> a, const B& b, int rows, int inner, int columns) {
  constexpr int kStrip = 64, kWorthSharing = 1 << 20;
  if (int64_t{rows} * inner * columns < kWorthSharing) return multiply_by_panels<kAdd>(c, a, b, rows, inner, columns);
  for_each_tile<double>((rows + kStrip - 1) / kStrip, int64_t{kStrip} * inner * columns / kLanes, [&] {
    return [&](Tile strip) {
      const int row = strip.first * kStrip;
      multiply_by_panels<kAdd>(c.from(row, 0), a.from(row, 0), b, std::min(kStrip, rows - row), inner, columns);
    };
  });
}

}  // namespace qjax
