// The operations on chains: which elimination serves a pattern, and what is solved with it.
#pragma once

#include <map>
#include <mutex>

#include "arrays.h"
#include "fronts.h"
#include "sparse.h"
#include "threads.h"
#include "wide.h"

namespace qjax {

// What `make` gives for the pattern with this digest. It is kept for later calls, while all that is kept is small.
template <class T, class Make>
std::shared_ptr<const T> remembered(int64_t digest, const Make& make) {
  constexpr int64_t kMostBytes = 64 << 20;
  static std::mutex turn;
  static auto& kept = *new std::map<int64_t, std::shared_ptr<const T>>;  // never destroyed: threads may outlive main
  static int64_t bytes = 0;
  std::unique_lock<std::mutex> lock(turn);
  if (const auto found = kept.find(digest); found != kept.end()) return found->second;
  lock.unlock();
  const std::shared_ptr<const T> made = make();
  lock.lock();
  if (bytes + made->bytes() > kMostBytes) kept.clear(), bytes = 0;
  if (made->bytes() <= kMostBytes) kept[digest] = made, bytes += made->bytes();
  return made;
}

// The last two operands of an operation on a chain are the digest of its pattern, and the entries.
struct GivenChain : ChainPattern {
  int64_t digest;

  GivenChain(const Arrays& in, int64_t states)
      : ChainPattern{int(states), in.back().width, in.back().indices(0), in.back().indices(1), in.back().indices(2)},
        digest(*static_cast<const int64_t*>(in[in.size() - 2].data)) {}

  std::shared_ptr<const Listing> listing() const {
    return remembered<Listing>(digest, [&] { return std::make_shared<Listing>(*this, *fill_of(*this, 1e300)); });
  }
  std::shared_ptr<const Fronts> fronts() const {
    return remembered<Fronts>(digest, [&] { return std::make_shared<Fronts>(*this); });
  }
};

// The share of its time that a chain spends in each state, from the last state until it leaks away.
template <class T, class Chain, class Rates>
void time_shares(Chain& chain, const Rates& rates, T one, int n, T* x) {
  std::fill_n(x, n - 1, T{});
  x[n - 1] = one;
  chain.solve(rates, x);
  const T scale = reciprocal(total(x, n));
  for (int i = 0; i < n; ++i) x[i] = x[i] * scale;
}

// Where the leak may have ended the chain before it crossed a barrier.
template <class T>
MaskOf<T> doubtful(const ChainPattern& pattern, const T* rates, const T* shares, const T* lost) {
  MaskOf<T> rare{}, trapped{};
  for (int i = 0; i < pattern.size; ++i) rare |= (shares[i] > 0) & (shares[i] < kRare);
  // An unstable chain ends in its first state, which has no way out. If all of it got there, no barrier held it.
  if (pattern.count && pattern.source[0] > 0) rare &= shares[0] < 1;
  if (!any(rare)) return rare;
  for (int64_t entry = 0; entry < pattern.count; ++entry) {
    const int target = pattern.target[entry];
    if (target < pattern.size - 1) trapped |= (rates[pattern.rate[entry]] > 0) & (lost[target] > kTrapped);
  }
  return rare & trapped;
}

// Rates in wide numbers, where every way out is slowed as the leak is.
template <class T>
struct WideTable {
  const T* rates;
  static Wide slowed(Wide rate) { return {rate.mantissa, rate.exponent - kLeakSlowing}; }
  Wide operator()(const Listing::Entry& entry) const {
    const Wide rate(Real{} + rates[entry.rate]);
    return entry.leaves ? slowed(rate) : rate;
  }
  Wide leak(int) const { return slowed(Wide(constant<Real>(kLeak))); }
};

// The stationary vector: in doubles, and again in wide numbers for the points that need them.
template <class T>
class Stationary {
 public:
  explicit Stationary(const GivenChain& pattern) : pattern_(pattern) {}

  template <class Chain>
  void solve(Chain& chain, const T* rates, T* x) {
    time_shares(chain, Table<T>{rates}, constant<T>(1), pattern_.size, x);
    const MaskOf<T> where = doubtful(pattern_, rates, x, chain.lost());
    if constexpr (std::is_same_v<T, Symbol>) {
      if (writing->depth) throw NotWrittenOut();  // the doubt would not outlive the loop
      writing->doubt = (Symbol::of(writing->doubt) + where).id;
    } else if (any(where)) {
      solve_again(where, rates, x);
    }
    for (int i = 0; i < pattern_.size; ++i) x[i] = select(x[i] < kUnreached, T{}, x[i]);
  }

 private:
  void solve_again(MaskOf<T> where, const T* rates, T* x) {
    const int n = pattern_.size;
    if (!wide_) {
      listing_ = pattern_.listing(), shares_ = scratch<Wide>(n + 1);
      wide_ = std::make_unique<SparseChain<Wide, Side::kRow>>(*listing_);
    }
    time_shares(*wide_, WideTable<T>{rates}, Wide(constant<Real>(1)), n, shares_.get());
    for (int i = 0; i < n; ++i) {
      if constexpr (std::is_same_v<T, double>) x[i] = narrowed(shares_[i])[0];
      else x[i] = where ? narrowed(shares_[i]) : x[i];
    }
  }

  const GivenChain& pattern_;
  std::shared_ptr<const Listing> listing_;
  std::unique_ptr<SparseChain<Wide, Side::kRow>> wide_;
  std::unique_ptr<Wide[]> shares_;
};

// In: rates, then a right-hand side unless the stationary vector is wanted.
template <class T, Side kSide, class MakeChain>
void solve_each(const GivenChain& pattern, const Arrays& in, const Array& out, int64_t cost, const MakeChain& make) {
  const bool has_rhs = in.size() == 4;
  const auto in_rates = runs_holding<T>(pattern.rate, pattern.count, in[0].width);
  for_each_tile<T>(out.points, cost + 4 * in[0].width + 30 * out.width, [&] {
    return [&, rates = scratch<T>(in[0].width), x = scratch<T>(out.width + 1), chain = make(),
            stationary = Stationary<PartOf<T>>(pattern)](Tile tile) mutable {
      tile.load(in[0].data, in[0].width, rates.get(), in_rates.data());
      if (has_rhs) {
        tile.load(in[1].data, out.width, x.get());
        chain.solve(Table<T>{rates.get()}, x.get());
      } else if constexpr (kSide == Side::kRow && !std::is_same_v<T, Complex>) {
        stationary.solve(chain, rates.get(), x.get());
      }
      tile.store(x.get(), out.width, out.data);
    };
  });
}

template <class T, Side kSide>
void solve_chain(const Arrays& in, const Array& out) {
  const GivenChain pattern(in, out.width);
  if constexpr (std::is_same_v<T, Real>) {
    if (const auto fronts = pattern.fronts(); fronts->pays) {
      const auto make = [&] { return FrontalChain<kSide>(pattern, *fronts); };
      return solve_each<double, kSide>(pattern, in, out, out.width * fronts->height * fronts->width / kLanes, make);
    }
    // A tile would be mostly padding, and eight times the memory.
    if (4 * out.points <= kLanes || out.points == 1) return solve_chain<double, kSide>(in, out);
  }
  if (std::is_same_v<T, Symbol> && pattern.fronts()->pays) throw NotWrittenOut();
  const auto listing = pattern.listing();
  solve_each<T, kSide>(pattern, in, out, 2 * listing->products, [&] { return SparseChain<T, kSide>(*listing); });
}

// The real rates of one point, whose states are also left at a complex rate that differs from lane to lane.
struct Killed {
  const double *rates, *timed;
  Complex s;
  double operator()(const Listing::Entry& entry) const { return rates[entry.rate]; }
  Complex leak(int state) const { return s * timed[state] + kLeak; }
};

// In: rates, starts, ends, the real and imaginary parts of s, and which states are timed.
inline void transform(const Arrays& in, const Array& out) {
  const Array &rates = in[0], &starts = in[1], &ends = in[2], &nodes = in[3];
  const int n = starts.width, count = nodes.last_axis, groups = (count + kLanes - 1) / kLanes;
  const GivenChain pattern(in, n);
  const auto listing = pattern.listing();
  for_each_tile<double>(out.points * groups, 8 * (listing->products + pattern.count), [&] {
    return [&, x = scratch<Complex>(n + 1), chain = SparseChain<Complex, Side::kRow>(*listing)](Tile tile) mutable {
      const int64_t point = tile.first / groups, first = tile.first % groups * kLanes;
      Killed killed{rates.row(point), in[4].row(0), {}};
      for (int lane = 0; lane < kLanes; ++lane) {
        const double* node = nodes.row(point) + std::min<int>(first + lane, count - 1);
        killed.s.re[lane] = node[0], killed.s.im[lane] = node[count];
      }
      for (int i = 0; i < n; ++i) x[i] = Complex{} + starts.row(point)[i];
      chain.solve(killed, x.get());
      for (int end = 0; end < ends.width / n; ++end) {
        const double* ending = ends.row(point) + int64_t{end} * n;
        Complex sum{};
        for (int i = 0; i < n; ++i)
          if (ending[i] != 0) sum += x[i] * ending[i];
        double* result = out.row(point) + 2 * end * count + first;
        for (int lane = 0; lane < kLanes && first + lane < count; ++lane)
          result[lane] = sum.re[lane], result[count + lane] = sum.im[lane];
      }
    };
  });
}

}  // namespace qjax
