// The kernel operations. Operands and results are as in kernels/operations.py, one point a row.
#pragma once

#include <string_view>

#include "chains.h"
#include "reduction.h"

namespace qjax {

inline int side(const Array& square) {
  int order = 0;
  while (int64_t{order} * order < square.width) ++order;
  return order;
}

// out[to] = the sum of weight a[left] b[right], with the terms sorted by `to`.
template <class T>
void product(const Arrays& in, const Array& out) {
  const int32_t *left = in[2].indices(0), *right = in[2].indices(1), *to = in[2].indices(2);
  const double* weight = static_cast<const double*>(in[3].data);
  const int64_t terms = in[2].width;
  const auto in_a = runs_holding<T>(left, terms, in[0].width), in_b = runs_holding<T>(right, terms, in[1].width);
  for_each_tile<T>(out.points, 16 + 3 * terms + 2 * out.width, [&] {
    return [&, a = scratch<T>(in[0].width), b = scratch<T>(in[1].width), c = scratch<T>(out.width)](Tile tile) {
      tile.load(in[0].data, in[0].width, a.get(), in_a.data());
      tile.load(in[1].data, in[1].width, b.get(), in_b.data());
      for (int64_t k = 0, term = 0; k < out.width; ++k) {
        T sum{};
        for (; term < terms && to[term] == k; ++term) sum += a[left[term]] * weight[term] * b[right[term]];
        c[k] = sum;
      }
      tile.store(c.get(), out.width, out.data);
    };
  });
}

template <class T>
void matmul(const Arrays& in, const Array& out) {
  const int32_t* flips = in.back().indices(0);
  const int columns = out.last_axis, rows = out.width / columns, inner = in[0].width / rows;
  for_each_tile<T>(out.points, out.width * (inner + 12), [&] {
    return [&, a = scratch<T>(in[0].width), b = scratch<T>(in[1].width), c = scratch<T>(out.width),
            unflipped = scratch<T>(std::max(in[0].width, in[1].width))](Tile tile) {
      for (int k : {0, 1}) {
        T* matrix = k ? b.get() : a.get();
        tile.load(in[k].data, in[k].width, flips[k] ? unflipped.get() : matrix);
        if (flips[k]) flip(unflipped.get(), k ? columns : inner, k ? inner : rows, matrix);
      }
      multiply<false>(Matrix<T>{c.get(), columns}, {a.get(), inner}, Matrix<T>{b.get(), columns}, rows, inner, columns);
      tile.store(c.get(), out.width, out.data);
    };
  });
}

template <class T>
void stein(const Arrays& in, const Array& out) {
  const int m = side(in[0]), n = side(in[1]);
  for_each_tile<T>(out.points, 10 * (in[0].width + in[1].width) * (m + n), [&] {
    return [&, a = scratch<T>(m * m), b = scratch<T>(n * n), x = scratch<T>(m * n),
            equation = Stein<T>(m, n)](Tile tile) mutable {
      tile.load(in[0].data, m * m, a.get());
      tile.load(in[1].data, n * n, b.get());
      tile.load(in[2].data, m * n, x.get());
      equation.solve(a.get(), b.get(), x.get());
      tile.store(x.get(), m * n, out.data);
    };
  });
}

template <class T>
void geometric(const Array& in, const Array& out) {
  const int n = side(in);
  for_each_tile<T>(out.points, in.width * (2 * n + 12), [&] {
    return [&, r = scratch<T>(n * n), work = scratch<T>(2 * n * n)](Tile tile) {
      const Matrix<T> a{work.get(), 2 * n};
      tile.load(in.data, n * n, r.get());
      for (int i = 0; i < n; ++i)
        for (int j = 0; j < n; ++j) a[i][j] = a[i][n + j] = r[i * n + j];
      eliminate(a, 0, n, n, 2 * n, [](T* row, int k, T) { return constant<T>(1) + row[k] * -1.0; });
      for (int i = 0; i < n; ++i)
        for (int j = 0; j < n; ++j) r[i * n + j] = a[i][n + j];
      tile.store(r.get(), n * n, out.data);
    };
  });
}

// In: down, local, up, and exit or, if standalone, the rows' tolerance. Out: status, G, R and, unless standalone, N.
template <class T>
void reduce(const Arrays& in, const Arrays& out) {
  const int n = side(in[0]);
  const bool standalone = out.size() == 3;
  const double row_tolerance = standalone ? *static_cast<const double*>(in[3].data) : 0;
  for_each_tile<T>(out[0].points, 30 * int64_t{n + 2} * n * n, [&] {
    return [&, blocks = Reduction<T>(n, standalone, row_tolerance), status = scratch<T>(n)](Tile tile) mutable {
      tile.load(in[0].data, n * n, blocks.down.get());
      tile.load(in[1].data, n * n, blocks.local.get());
      tile.load(in[2].data, n * n, blocks.up.get());
      standalone ? void(std::fill_n(blocks.exit.get(), n, T{})) : tile.load(in[3].data, n, blocks.exit.get());
      blocks.run();
      for (int i = 0; i < n; ++i) status[i] = T{blocks.status[i]};
      tile.store(status.get(), out[0].width, out[0].data);
      tile.store(blocks.down.get(), n * n, out[1].data);
      tile.store(blocks.up.get(), n * n, out[2].data);
      if (!standalone) tile.store(blocks.local.get(), n * n, out[3].data);
    };
  });
}

template <class T>
void run_on(std::string_view operation, const Arrays& in, const Arrays& out) {
  if (operation == "product") return product<T>(in, out[0]);
  if (operation == "matmul") return matmul<T>(in, out[0]);
  if (operation == "stein") return stein<T>(in, out[0]);
  if (operation == "geometric") return geometric<T>(in[0], out[0]);
  reduce<T>(in, out);
}

// One point at a time is faster where a tile would be mostly padding, or its matrices far larger than the cache.
inline bool goes_by_points(std::string_view operation, const Arrays& in) {
  constexpr int64_t kEntriesForFew = 16 * 16, kEntriesForAny = 72 * 72;
  const int64_t points = in[0].points, entries = std::max(in[0].width, in[1 % in.size()].width);
  if (operation == "product") return points == 1;
  return entries >= (2 * points <= kLanes ? kEntriesForFew : kEntriesForAny);
}

inline bool is_on_a_chain(std::string_view operation) {
  return operation == "solve_column" || operation == "solve_row" || operation == "stationary";
}

// T is Real or Complex; or Symbol, to write the operation out.
template <class T>
void run_operation(std::string_view operation, const Arrays& in, const Arrays& out) {
  if (operation == "transform") return transform(in, out[0]);
  if (operation == "solve_column") return solve_chain<T, Side::kColumn>(in, out[0]);
  if (is_on_a_chain(operation)) return solve_chain<T, Side::kRow>(in, out[0]);
  if (std::is_same_v<T, Real> && goes_by_points(operation, in)) return run_on<double>(operation, in, out);
  run_on<T>(operation, in, out);
}

}  // namespace qjax
