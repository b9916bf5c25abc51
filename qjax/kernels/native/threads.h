// Shares the tiles of one call between the calling thread and a pool of our own. XLA's pool is not used: a call that
// waits inside it for work queued behind itself deadlocks. Here the caller waits only for helpers already at work.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdlib>
#include <exception>
#include <functional>
#include <mutex>
#include <new>
#include <thread>

#ifdef __linux__
#include <sched.h>
#endif
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

#include "interrupts.h"
#include "tiles.h"

namespace qjax {

// Subnormal numbers count as 0 on this thread while one of these lives. That is much faster, and XLA does the same.
class FlushSubnormals {
 public:
  FlushSubnormals() : before_(mode()) { set_mode(before_ | kFlush); }
  ~FlushSubnormals() { set_mode(before_); }

 private:
#if defined(__SSE2__)
  static constexpr uint64_t kFlush = 0x8040;
  static uint64_t mode() { return _mm_getcsr(); }
  static void set_mode(uint64_t mode) { _mm_setcsr(mode); }
#elif defined(__aarch64__)
  static constexpr uint64_t kFlush = 1 << 24;
  static uint64_t mode() {
    uint64_t mode;
    asm volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
  }
  static void set_mode(uint64_t mode) { asm volatile("msr fpcr, %0" : : "r"(mode)); }
#else
  static constexpr uint64_t kFlush = 0;
  static uint64_t mode() { return 0; }
  static void set_mode(uint64_t) {}
#endif
  uint64_t before_;
};

inline int usable_cores() {
  static const char* const chosen = std::getenv("QJAX_THREADS");
  if (chosen && std::atoi(chosen) > 0) return std::atoi(chosen);
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return std::max(1u, std::thread::hardware_concurrency());
}

class Pool {
 public:
  // Runs `job` here and on up to `helpers` other threads. While one call has the pool, others work alone.
  void run(int helpers, const std::function<void()>& job) {
    std::unique_lock<std::mutex> turn(turn_, std::try_to_lock);
    if (!turn) return job();
    std::unique_lock<std::mutex> lock(mutex_);
    try {
      for (; started_ < helpers; ++started_) std::thread([this] { serve(); }).detach();
    } catch (const std::exception&) {
      // The system has no thread to give. Those that there are do the work, and the next call tries again.
    }
    job_ = &job, wanted_ = helpers;
    lock.unlock();
    posted_.notify_all();
    job();
    lock.lock();
    wanted_ = 0;
    lock.unlock();
    while (working_ > 0) std::this_thread::yield();  // at most one batch of tiles is left
  }

 private:
  void serve() {
    const FlushSubnormals as_the_caller_does;
    std::unique_lock<std::mutex> lock(mutex_);
    while (true) {
      posted_.wait(lock, [this] { return wanted_ > 0; });
      --wanted_, ++working_;
      lock.unlock();
      (*job_)();
      --working_;
      lock.lock();
    }
  }

  std::mutex turn_, mutex_;
  std::condition_variable posted_;
  const std::function<void()>* job_ = nullptr;
  int started_ = 0, wanted_ = 0;
  std::atomic<int> working_{0};
};

inline Pool& pool() {
  static Pool* const shared = new Pool;  // never destroyed: its threads outlive static destructors
  return *shared;
}

inline std::atomic<int> calls_under_way{0};

// Calls `make_worker()` once a thread, and its result on each tile. `cost` is roughly the operations that a tile takes.
template <class MakeWorker>
void share_tiles(int64_t points, int tile_points, int64_t cost, const MakeWorker& make_worker) {
  const int64_t tiles = (points + tile_points - 1) / tile_points, batch = 1 + 20000 / (cost + 1);
  std::atomic<int64_t> next{0};
  std::atomic<bool> failed{false};
  std::exception_ptr failure;
  const auto job = [&] {
    try {
      int64_t start = next.fetch_add(batch);
      if (start >= tiles) return;
      for (auto worker = make_worker(); start < tiles && !failed; start = next.fetch_add(batch)) {
        check_for_interruption();
        for (int64_t first = start * tile_points; first < std::min(points, (start + batch) * tile_points);
             first += tile_points)
          worker(Tile{first, static_cast<int>(std::min<int64_t>(tile_points, points - first))});
      }
    } catch (...) {
      if (!failed.exchange(true)) failure = std::current_exception();
    }
  };
  const int64_t worthwhile = std::min(tiles, tiles * cost / 30000);
  if (worthwhile <= 1) {
    job();  // it leaves the pool free for calls within it
  } else {
    const bool alone = ++calls_under_way == 1;  // other callers have the other cores
    const int helpers = alone ? std::min<int64_t>(worthwhile, usable_cores()) - 1 : 0;
    helpers ? pool().run(helpers, job) : job();
    --calls_under_way;
  }
  if (failure) std::rethrow_exception(failure);
}

// In tiles of as many points as a T holds. Symbols are written by one thread.
template <class T, class MakeWorker>
void for_each_tile(int64_t points, int64_t cost, const MakeWorker& make_worker) {
  share_tiles(points, kPointsIn<T>, std::is_same_v<T, Symbol> ? 0 : cost, make_worker);
}

}  // namespace qjax
