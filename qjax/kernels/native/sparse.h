// Subtraction-free elimination of a chain whose rates lie in a fixed sparse pattern, on a tile.
// portable/chains.py has the equations.
#pragma once

#include <cstring>
#include <vector>

#include "dense.h"
#include "wide.h"

namespace qjax {

constexpr double kLeak = 1e-220, kUnreached = 1e-180, kRare = 1e-100, kTrapped = 1e-16;  // see portable/leak.py

// out[to] = the sum of weight a[left] b[right], with the terms sorted by `to`.
template <class T>
void sum_products(const T* a, const int32_t* left, const T* b, const int32_t* right, const double* weight,
                  const int32_t* to, int64_t terms, T* out, int64_t size) {
  for (int64_t k = 0, term = 0; k < size; ++k) {
    T sum{};
    for (; term < terms && to[term] == k; ++term) sum += a[left[term]] * weight[term] * b[right[term]];
    out[k] = sum;
  }
}

// Entries (source, target, index of the rate), sorted by source. The target `size` is the way out.
struct ChainPattern {
  int size;
  int64_t count;
  const int32_t *source, *target, *rate;
};

// Marks rising columns, each unbroken run at once: wide levels fill in long runs.
inline void mark(char* used, const int* begin, const int* end) {
  const int64_t count = end - begin;
  if (count <= 16) {
    for (; begin < end; ++begin) used[*begin] = 1;
  } else if (end[-1] - *begin == count - 1) {
    std::memset(used + *begin, 1, count);
  } else {
    mark(used, begin, begin + count / 2);
    mark(used, begin + count / 2, end);
  }
}

// The columns of each row once the rows before it are eliminated.
struct Fill {
  std::vector<int> lower, upper;
  std::vector<int64_t> lower_start{0}, upper_start{0};

  explicit Fill(const ChainPattern& chain) {
    std::vector<char> used(chain.size + 1);
    int64_t entry = 0;
    for (int i = 0; i < chain.size; ++i) {
      int lowest = i, highest = i;
      for (; entry < chain.count && chain.source[entry] == i; ++entry) {
        const int j = chain.target[entry];
        if (j < chain.size) used[j] = 1, lowest = std::min(lowest, j), highest = std::max(highest, j);
      }
      for (int k = lowest; k <= highest; ++k) {
        if (!used[k]) continue;
        used[k] = 0;
        if (k > i) upper.push_back(k);
        if (k >= i) continue;
        lower.push_back(k);
        if (upper_start[k] == upper_start[k + 1]) continue;
        const int *begin = upper.data() + upper_start[k], *end = upper.data() + upper_start[k + 1];
        mark(used.data(), begin, end);
        highest = std::max(highest, end[-1]);
      }
      lower_start.push_back(lower.size()), upper_start.push_back(upper.size());
    }
  }
};

// row[columns[q]] += rate * values[q], for rising columns.
template <class T>
inline void add_multiple(T* __restrict row, const int* columns, const T* values, int64_t count, T rate) {
  int64_t q = 0;
  if constexpr (std::is_same_v<T, double>) {
    // With one point, the lanes take neighbouring columns.
    const bool unbroken = count && columns[count - 1] - columns[0] == count - 1;
    while (q + kLanes <= count) {
      const int column = unbroken ? columns[0] + q : columns[q];
      if (!unbroken && columns[q + kLanes - 1] != column + kLanes - 1) {
        row[column] += rate * values[q++];
        continue;
      }
      Real sum, more;
      std::memcpy(&sum, row + column, sizeof sum);
      std::memcpy(&more, values + q, sizeof more);
      sum += rate * more;
      std::memcpy(row + column, &sum, sizeof sum);
      q += kLanes;
    }
  }
  for (; q < count; ++q) row[columns[q]] += rate * values[q];
}

// T is a number for each lane, or a double for one point.
template <class T>
class Chain {
 public:
  Chain(const ChainPattern& pattern, const Fill& fill)
      : pattern_(pattern), fill_(fill), n_(pattern.size), lower_(scratch<T>(fill.lower.size())),
        upper_(scratch<T>(fill.upper.size())), stay_(scratch<T>(n_)), leave_(scratch<T>(n_)), row_(scratch<T>(n_ + 1)) {
    std::fill_n(row_.get(), n_ + 1, T{});
  }

  template <class Rate>
  void factor(const Rate* rates) {
    T* __restrict row = row_.get();
    const int* columns = fill_.upper.data();
    int64_t entry = 0;
    for (int i = 0; i < n_; ++i) {
      for (; entry < pattern_.count && pattern_.source[entry] == i; ++entry)
        row[pattern_.target[entry]] += T(rates[pattern_.rate[entry]]);
      T out = row[n_] + T(constant<Rate>(kLeak));
      if constexpr (std::is_same_v<T, Wide>) out.exponent -= kLeakSlowing;
      for (int64_t p = fill_.lower_start[i]; p < fill_.lower_start[i + 1]; ++p) {
        const int k = fill_.lower[p];
        const T rate = lower_[p] = row[k];
        row[k] = T{};
        out += rate * leave_[k];
        const int64_t first = fill_.upper_start[k];
        add_multiple(row, columns + first, &upper_[first], fill_.upper_start[k + 1] - first, rate);
      }
      const int64_t begin = fill_.upper_start[i], end = fill_.upper_start[i + 1];
      T pivot = out;
      for (int64_t q = begin; q < end; ++q) pivot += row[columns[q]];
      const T stay = stay_[i] = reciprocal(pivot);
      leave_[i] = out * stay;
      for (int64_t q = begin; q < end; ++q) upper_[q] = row[columns[q]] * stay, row[columns[q]] = T{};
      row[i] = row[n_] = T{};
    }
  }

  // y = M^-1 y
  void solve_column(T* y) const {
    for (int i = 0; i < n_; ++i) {
      T sum = y[i];
      for (int64_t p = fill_.lower_start[i]; p < fill_.lower_start[i + 1]; ++p) sum += lower_[p] * y[fill_.lower[p]];
      y[i] = sum * stay_[i];
    }
    for (int i = n_ - 1; i >= 0; --i) {
      T sum = y[i];
      for (int64_t q = fill_.upper_start[i]; q < fill_.upper_start[i + 1]; ++q) sum += upper_[q] * y[fill_.upper[q]];
      y[i] = sum;
    }
  }

  // x = x M^-1
  void solve_row(T* x) const {
    for (int i = 0; i < n_; ++i) {
      const T value = x[i];
      for (int64_t q = fill_.upper_start[i]; q < fill_.upper_start[i + 1]; ++q) x[fill_.upper[q]] += value * upper_[q];
    }
    substitute_back(x);
  }

  // The share of its time that the chain spends in each state, from the last state until it leaks away.
  void time_shares(T* x) const {
    std::fill_n(x, n_ - 1, T{});
    x[n_ - 1] = constant<T>(1);
    substitute_back(x);
    const T scale = reciprocal(total(x, n_));
    for (int i = 0; i < n_; ++i) x[i] = x[i] * scale;
  }

  // Whether the leak may have ended the chain before it crossed a barrier.
  auto is_doubtful(const T* rates, const T* shares) const {
    decltype(T{} < T{}) rare{}, trapped{};
    for (int i = 0; i < n_; ++i) rare |= (shares[i] > 0) & (shares[i] < kRare);
    if (!any(rare)) return rare;
    for (int64_t entry = 0; entry < pattern_.count; ++entry) {
      const int target = pattern_.target[entry];
      if (target < n_ - 1) trapped |= (rates[pattern_.rate[entry]] > 0) & (leave_[target] > kTrapped);
    }
    return rare &= trapped;
  }

 private:
  void substitute_back(T* x) const {
    for (int i = n_ - 1; i >= 0; --i) {
      const T value = x[i] = x[i] * stay_[i];
      for (int64_t p = fill_.lower_start[i]; p < fill_.lower_start[i + 1]; ++p) x[fill_.lower[p]] += value * lower_[p];
    }
  }

  const ChainPattern& pattern_;
  const Fill& fill_;
  int n_;
  std::unique_ptr<T[]> lower_, upper_, stay_, leave_, row_;
};

// The stationary vector of a tile: in doubles, and again in wide numbers for the points that need them.
class Stationary {
 public:
  Stationary(const ChainPattern& pattern, const Fill& fill) : pattern_(pattern), fill_(fill) {}

  void solve(Chain<Real>& chain, const Real* rates, Real* x) {
    const int n = pattern_.size;
    chain.time_shares(x);
    if (const Mask doubtful = chain.is_doubtful(rates, x); any(doubtful)) {
      if (!wide_) wide_ = std::make_unique<Chain<Wide>>(pattern_, fill_), shares_ = scratch<Wide>(n);
      wide_->factor(rates);
      wide_->time_shares(shares_.get());
      for (int i = 0; i < n; ++i) x[i] = doubtful ? narrowed(shares_[i]) : x[i];
    }
    for (int i = 0; i < n; ++i) x[i] = x[i] < kUnreached ? Real{} : x[i];
  }

 private:
  const ChainPattern& pattern_;
  const Fill& fill_;
  std::unique_ptr<Chain<Wide>> wide_;
  std::unique_ptr<Wide[]> shares_;
};

}  // namespace qjax
