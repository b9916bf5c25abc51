// Uniformization along legs of constant rates: the twin of qbd/transient/uniformization.py, which has the mathematics.
// A walk goes by itself, with successive states in the lanes, so that its few vectors stay in the first cache.
#pragma once

#include <cmath>
#include <cstring>
#include <utility>
#include <vector>

#include "interrupts.h"
#include "lanes.h"

namespace qjax {

// As `Moves` and `Route` have them. Every field takes eight bytes, and is filled by `run_walks`.
struct Walks {
  int64_t size, bands, strays, entries, leavers, columns, walks, legs, stops, in_slots;
  const int32_t *offsets, *stray_source, *stray_to, *cell, *rate, *leaver, *leaver_rate;
  const int64_t *row, *factor, *stop;
  const double *length, *rates, *factors, *start;
  double* results;
};

// The lanes of `low` from number kFirst on, and then those of `high`.
template <int kFirst, int... kLane>
inline Real window(Real low, Real high, std::integer_sequence<int, kLane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(low, high, (kFirst + kLane)...);
#else
  return __builtin_shuffle(low, high, Mask{(kFirst + kLane)...});
#endif
}

template <int kFirst>
inline Real window(Real low, Real high) {
  return window<kFirst>(low, high, std::make_integer_sequence<int, kLanes>());
}

class Walker {
 public:
  explicit Walker(const Walks& walks) : w_(walks), vectors_((walks.size + kLanes - 1) / kLanes) {
    int64_t farthest = 0;
    for (int64_t band = 0; band < w_.bands; ++band) farthest = std::max<int64_t>(farthest, std::abs(w_.offsets[band]));
    margin_ = (farthest + kLanes - 1) / kLanes;
    states_.resize(2 * vectors_ + 3 * margin_);
    total_.resize(vectors_), leaving_.resize(vectors_), step_.resize((w_.bands + 1) * vectors_);
    cells_.resize(w_.bands * w_.size + w_.strays), strays_.resize(w_.strays);
    now_ = states_.data() + margin_, next_ = now_ + vectors_ + margin_;
  }

  void run() {
    for (int64_t walk = 0; walk < w_.walks; ++walk) {
      std::copy_n(w_.start + walk * w_.size, w_.size, numbers(now_));
      for (int64_t leg = 0, at = walk * w_.legs; leg < w_.legs; ++leg, ++at) {
        if (w_.factor[at]) scale(w_.factors + w_.factor[at] * w_.size);
        if (w_.length[at] > 0) cross(w_.row[at], w_.length[at]);
        if (const int64_t stop = w_.stop[leg]; stop >= 0)
          std::copy_n(numbers(now_), w_.size, w_.results + (walk * w_.stops + stop) * w_.size);
      }
    }
  }

 private:
  static constexpr double kSeriesTail = 1e-28, kDeviations = 11.4;

  static double* numbers(Real* vector) { return reinterpret_cast<double*>(vector); }

  void scale(const double* factors) {
    for (int64_t state = 0; state < w_.size; ++state) numbers(now_)[state] *= factors[state];
  }

  void read_rates(int64_t row) {
    const double* rates = w_.rates + row * w_.columns;
    std::fill(cells_.begin(), cells_.end(), 0.0);
    std::fill(leaving_.begin(), leaving_.end(), Real{});
    for (int64_t entry = 0; entry < w_.entries; ++entry) cells_[w_.cell[entry]] += rates[w_.rate[entry]];
    for (int64_t i = 0; i < w_.leavers; ++i) numbers(leaving_.data())[w_.leaver[i]] += rates[w_.leaver_rate[i]];
    Real fastest{};
    for (Real leaving : leaving_) fastest = larger(leaving, fastest);
    fastest_ = 0;
    for (int lane = 0; lane < kLanes; ++lane) fastest_ = larger(fastest[lane], fastest_);
    row_ = row, per_step_ = 0;
  }

  // I + Q per_step: the chance of staying, and then each band.
  void prepare_step(double per_step) {
    for (int64_t i = 0; i < vectors_; ++i) step_[i] = 1.0 - leaving_[i] * per_step;
    for (int64_t band = 0; band < w_.bands; ++band) {
      Real* chances = &step_[(band + 1) * vectors_];
      std::copy_n(&cells_[band * w_.size], w_.size, numbers(chances));
      for (int64_t i = 0; i < vectors_; ++i) chances[i] *= per_step;
    }
    for (int64_t stray = 0; stray < w_.strays; ++stray) strays_[stray] = cells_[w_.bands * w_.size + stray] * per_step;
    per_step_ = per_step;
  }

  void cross(int64_t row, double length) {
    if (row != row_) read_rates(row);
    const double per_step = w_.in_slots ? 1 : fastest_ * length > 1 ? 1 / fastest_ : length;
    if (per_step != per_step_) prepare_step(per_step);
    const double mean = length / per_step;
    const int64_t first = w_.in_slots ? mean : larger(mean - kDeviations * std::sqrt(mean), 0.0);
    for (int64_t count = 0; count < first; ++count) step<false>(0);
    if (w_.in_slots) return;
    std::fill(total_.begin(), total_.end(), Real{});
    double weight = 1, total_weight = 0;
    for (double count = first + 1;; ++count) {
      step<true>(weight);
      total_weight += weight;
      weight *= mean / count;
      if (count > mean + 1 && weight * count < kSeriesTail * total_weight * (count - mean)) break;
    }
    for (int64_t i = 0; i < vectors_; ++i) now_[i] = total_[i] * (1 / total_weight);
  }

  template <bool kCounts>
  void step(double weight) {
    const bool is_birth_death = w_.bands == 2 && w_.offsets[0] == -1 && w_.offsets[1] == 1;
    is_birth_death ? between_neighbours<kCounts>(weight) : along_bands<kCounts>(weight);
    for (int64_t stray = 0; stray < w_.strays; ++stray)
      numbers(next_)[w_.stray_to[stray]] += strays_[stray] * numbers(now_)[w_.stray_source[stray]];
    std::swap(now_, next_);
    check_for_interruption();
  }

  // Shifting within registers is several times faster than loading across two vectors that were just stored.
  template <bool kCounts>
  void between_neighbours(double weight) {
    const int64_t vectors = vectors_;
    const Real* __restrict stays = step_.data(), * __restrict falls = stays + vectors, * __restrict rises = falls + vectors;
    const Real* __restrict now = now_;
    Real *__restrict next = next_, *__restrict total = total_.data();
    Real below{}, here = now[0];
    for (int64_t i = 0; i < vectors; ++i) {
      const Real above = now[i + 1];
      next[i] = stays[i] * here + falls[i] * window<1>(here, above) + rises[i] * window<kLanes - 1>(below, here);
      if (kCounts) total[i] += weight * here;
      below = here, here = above;
    }
  }

  template <bool kCounts>
  void along_bands(double weight) {
    const int64_t bands = w_.bands, vectors = vectors_;
    const int32_t* __restrict offsets = w_.offsets;
    const Real *__restrict chances = step_.data(), *__restrict now = now_;
    Real *__restrict next = next_, *__restrict total = total_.data();
    for (int64_t i = 0; i < vectors; ++i) {
      Real sum = chances[i] * now[i];
      for (int64_t band = 0; band < bands; ++band) {
        Real shifted;
        std::memcpy(&shifted, reinterpret_cast<const double*>(now + i) - offsets[band], sizeof shifted);
        sum += chances[(band + 1) * vectors + i] * shifted;
      }
      if (kCounts) total[i] += weight * now[i];
      next[i] = sum;
    }
  }

  const Walks w_;
  const int64_t vectors_;
  int64_t margin_, row_ = -1;  // margin: the zeros on each side of a vector, into which the bands reach
  double fastest_ = 0, per_step_ = 0;
  std::vector<Real> states_, total_, leaving_, step_;
  std::vector<double> cells_, strays_;
  Real *now_, *next_;
};

}  // namespace qjax
