// G and R on a tile; portable/reduction.py is the definition. Here `up` and `down` keep only the rows and columns
// that are not zero throughout the tile, which the reduction never fills.
#pragma once

#include <limits>
#include <vector>

#include "dense.h"
#include "unrolled.h"

namespace qjax {

enum Status { kOk, kUnstable, kInvalid, kNotConverged };

template <class T>
struct Packed {
  std::vector<int> rows, columns;
  std::vector<MaskOf<T>> column_used;
  int height = 0, width = 0;
  std::unique_ptr<T[]> original, current;

  explicit Packed(int n)
      : rows(n), columns(n), column_used(n), original(scratch<T>(n * n)), current(scratch<T>(n * n)) {}

  void pack(Matrix<T> full, int n) {
    height = width = 0;
    std::fill_n(column_used.data(), n, MaskOf<T>{});
    for (int i = 0; i < n; ++i) {
      MaskOf<T> row_used{};
      for (int j = 0; j < n; ++j) {
        const MaskOf<T> used = magnitude(full[i][j]) > 0;
        row_used |= used, column_used[j] |= used;
      }
      if (any(row_used)) rows[height++] = i;
    }
    for (int j = 0; j < n; ++j)
      if (any(column_used[j])) columns[width++] = j;
    for (int i = 0; i < height; ++i)
      for (int j = 0; j < width; ++j) original[i * width + j] = current[i * width + j] = full[rows[i]][columns[j]];
  }

  void unpack(Matrix<T> zeros) const {
    for (int i = 0; i < height; ++i)
      for (int j = 0; j < width; ++j) zeros[rows[i]][columns[j]] = current[i * width + j];
  }
};

template <class T>
class Reduction {
  using Part = PartOf<T>;
  using Flags = MaskOf<T>;

 public:
  // The caller fills down, local, up and exit. run() leaves G in down, R in up and N in local.
  // Standalone blocks are a user's own, whose rows may miss a sum of zero by the share `row_tolerance`.
  Reduction(int order, bool standalone, double row_tolerance)
      : n(order), down(scratch<T>(n * n)), local(scratch<T>(n * n)), up(scratch<T>(n * n)), exit(scratch<T>(n)),
        status(scratch<Part>(n)), standalone_(standalone), row_tolerance_(row_tolerance), up_(n), down_(n),
        work_(scratch<T>(n * (3 * n + 4))), product_(scratch<T>(n * (2 * n + 1))),
        first_(scratch<T>(n * n)), first_exit_(scratch<T>(n)) {}

  void run() {
    std::fill_n(status.get(), n, Part{});
    if constexpr (std::is_same_v<T, Part>) {
      if (standalone_) set_aside_invalid_points();
      find_unstable_phases();
    }
    up_.pack({up.get(), n}, n);
    down_.pack({down.get(), n}, n);
    if constexpr (std::is_same_v<T, Part>) set_aside_unstable_phases();
    for (int i = 0; i < n; ++i) first_exit_[i] = exit[i] + total(&down[i * n], n);
    std::copy_n(local.get(), n * n, first_.get());

    const Part climb = double_by_order<std::is_same_v<T, Real> ? kLargestUnrolled : 0>();
    for (int i = 0; i < n; ++i) status[i] = select(climb <= 0x1p-53, status[i], constant<Part>(kNotConverged));
    finish();
  }

  const int n;
  std::unique_ptr<T[]> down, local, up, exit;
  std::unique_ptr<Part[]> status;

 private:
  static constexpr auto kAsItIs = [](T*, int, T pivot) { return pivot; };

  void set_aside_invalid_points() {
    Flags valid = Part{} == 0;
    for (int i = 0; i < n; ++i) {
      const Part diagonal = local[i * n + i];
      local[i * n + i] = Part{};
      Part sum{};
      for (int j = i * n; j < (i + 1) * n; ++j) {
        valid &= (down[j] >= 0) & (local[j] >= 0) & (up[j] >= 0);
        sum += down[j] + local[j] + up[j];
      }
      valid &= magnitude(sum + diagonal) <= row_tolerance_ * larger(sum, -diagonal);
      valid &= (sum - diagonal) < std::numeric_limits<double>::infinity();
    }
    if (!any(valid == 0)) return;
    for (int j = 0; j < n * n; ++j)
      for (Part* block : {down.get(), local.get(), up.get()}) block[j] = select(valid, block[j], Part{});
    for (int i = 0; i < n; ++i) status[i] = select(valid, Part{}, constant<Part>(kInvalid));
  }

  void find_unstable_phases() {
    const int leaves = n, escapes = n + 1, ups = n + 2, downs = n + 3;
    const Matrix<Part> a{work_.get(), n + 4};
    for (int i = 0; i < n; ++i) {
      for (int j = 0; j < n; ++j) a[i][j] = down[i * n + j] + local[i * n + j] + up[i * n + j];
      a[i][leaves] = exit[i], a[i][escapes] = Part{};
      a[i][ups] = total(&up[i * n], n), a[i][downs] = total(&down[i * n], n);
    }
    const Part one = constant<Part>(1);
    eliminate(a, 0, n, n + 1, n + 4, [=](Part* row, int, Part pivot) {
      const Flags closed = pivot == 0;
      row[escapes] = select(closed & (row[ups] >= row[downs] * (1 - 0x1p-44)), one, row[escapes]);
      row[leaves] = select(closed, one, row[leaves]);
      return select(closed, one, pivot);
    });
    for (int i = 0; i < n; ++i) status[i] = larger(status[i], select(a[i][escapes] > 0, one, Part{}));
  }

  // They are left at once, so they neither slow the tile nor touch the other phases, which cannot reach them.
  void set_aside_unstable_phases() {
    for (int i = 0; i < n; ++i) {
      const Flags aside = status[i] > 0;
      if (!any(aside)) continue;
      exit[i] = select(aside, constant<Part>(1), exit[i]);
      for (int j = 0; j < n; ++j) local[i * n + j] = select(aside, Part{}, local[i * n + j]);
      for (Packed<Part>* block : {&up_, &down_})
        for (int row = 0; row < block->height; ++row)
          for (int j = 0; block->rows[row] == i && j < block->width; ++j)
            block->current[row * block->width + j] = select(aside, Part{}, block->current[row * block->width + j]);
    }
  }

  // Gives a bound on what G still lacks.
  template <class Step>
  Part until_converged(const Step& step) {
    Part climb = constant<Part>(1);
    double_while([&] { return climb > 0x1p-53; }, [&] { climb *= step(); }, Span<Part>(&climb, 1),
                 Span<T>(up_.current.get(), up_.height * up_.width),
                 Span<T>(down_.current.get(), down_.height * down_.width), Span<T>(local.get(), n * n),
                 Span<T>(exit.get(), n), Span<T>(first_.get(), n * n), Span<T>(first_exit_.get(), n));
    return climb;
  }

  template <int kOrder>
  Part double_by_order() {
    if constexpr (kOrder == 0) {
      return until_converged([this] { return double_the_step(); });
    } else {
      return n == kOrder ? double_unrolled<kOrder>() : double_by_order<kOrder - 1>();
    }
  }

  template <int kOrder>
  Part double_unrolled() {
    Unrolled<T, kOrder> blocks;
    const Matrix<T> rates{reinterpret_cast<T*>(blocks.rates), blocks.kWidth};
    up_.unpack(rates.from(0, blocks.kUp)), down_.unpack(rates.from(0, blocks.kDown));
    for (int i = 0; i < kOrder; ++i)
      std::copy_n(&local[i * kOrder], kOrder, rates[i]), rates[i][blocks.kExit] = exit[i];
    const Part climb = until_converged([&] { return blocks.double_the_step(); });
    for (int i = 0; i < kOrder; ++i) {
      for (int j = 0; j < kOrder; ++j) first_[i * kOrder + j] += blocks.gained[i][j];
      first_exit_[i] += blocks.gained[i][kOrder];
    }
    return climb;
  }

  // Censors every other level. Returns the largest chance that the next step, before doubling, is up.
  Part double_the_step() {
    const int ups = up_.width, downs = down_.width, moves = ups + downs + 1;
    const Matrix<T> a{work_.get(), n + moves}, next = a.from(0, n), product{product_.get(), moves};
    for (int i = 0, u = 0, d = 0; i < n; ++i) {
      const bool goes_up = u < up_.height && up_.rows[u] == i, goes_down = d < down_.height && down_.rows[d] == i;
      for (int j = 0; j < n; ++j) a[i][j] = local[i * n + j];
      for (int j = 0; j < ups; ++j) next[i][j] = goes_up ? up_.current[u * ups + j] : T{};
      for (int j = 0; j < downs; ++j) next[i][ups + j] = goes_down ? down_.current[d * downs + j] : T{};
      next[i][moves - 1] = exit[i];
      u += goes_up, d += goes_down;
    }
    eliminate(a, 0, n, n + moves, n + moves, kAsItIs);

    multiply<false>(product, {up_.current.get(), ups}, Rows<T>{next, up_.columns.data()}, up_.height, ups, moves);
    for (int u = 0; u < up_.height; ++u) {
      const int i = up_.rows[u];
      for (int j = 0; j < ups; ++j) up_.current[u * ups + j] = product[u][j];
      for (int j = 0; j < downs; ++j) {
        local[i * n + down_.columns[j]] += product[u][ups + j];
        first_[i * n + down_.columns[j]] += product[u][ups + j];
      }
      exit[i] += product[u][moves - 1], first_exit_[i] += product[u][moves - 1];
    }
    multiply<false>(product, {down_.current.get(), downs}, Rows<T>{next, down_.columns.data()}, down_.height, downs,
                    moves);
    for (int d = 0; d < down_.height; ++d) {
      const int i = down_.rows[d];
      for (int j = 0; j < ups; ++j) local[i * n + up_.columns[j]] += product[d][j];
      for (int j = 0; j < downs; ++j) down_.current[d * downs + j] = product[d][ups + j];
      exit[i] += product[d][moves - 1];
    }
    return norm(next, n, ups);
  }

  void finish() {
    const Matrix<T> a{work_.get(), 2 * n + 1}, visits{local.get(), n}, product{product_.get(), n};
    for (int i = 0; i < n; ++i) {
      for (int j = 0; j < n; ++j) a[i][j] = first_[i * n + j], a[i][n + 1 + j] = T{};
      a[i][n] = first_exit_[i], a[i][n + 1 + i] = constant<T>(1);
    }
    eliminate(a, 0, n, n + 1, 2 * n + 1, kAsItIs);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) visits[i][j] = select(status[i] == 0, a[i][n + 1 + j], T{});

    std::fill_n(up.get(), n * n, T{});
    multiply<false>(product, {up_.original.get(), up_.width}, Rows<T>{visits, up_.columns.data()}, up_.height,
                    up_.width, n);
    for (int u = 0; u < up_.height; ++u) std::copy_n(product[u], n, &up[up_.rows[u] * n]);

    std::fill_n(down.get(), n * n, T{});
    for (int i = 0; i < n; ++i)
      for (int d = 0; d < down_.height; ++d) a[i][d] = visits[i][down_.rows[d]];
    multiply<false>(product, a, Matrix<T>{down_.original.get(), down_.width}, n, down_.height, down_.width);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < down_.width; ++j) down[i * n + down_.columns[j]] = product[i][j];

    if (!standalone_) return;
    for (int i = 1; i < n; ++i) status[0] = larger(status[0], status[i]);
    if (!any(status[0] > 0)) return;
    const T missing = constant<T>(std::numeric_limits<double>::quiet_NaN());
    for (int j = 0; j < n * n; ++j)
      for (T* result : {down.get(), up.get()}) result[j] = select(status[0] > 0, missing, result[j]);
  }

  bool standalone_;
  double row_tolerance_;
  Packed<T> up_, down_;
  std::unique_ptr<T[]> work_, product_, first_, first_exit_;
};

}  // namespace qjax
