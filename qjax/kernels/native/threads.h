// Shares the tiles of one call between the calling thread and a pool of our own. XLA's pool is not used: a call that
// waits inside it for work queued behind itself deadlocks. Here the caller waits only for helpers already at work.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdlib>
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

#include "tiles.h"

namespace qjax {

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
#ifdef __SSE2__
    _mm_setcsr(_mm_getcsr() | 0x8040);  // flush subnormal numbers, as XLA's threads do
#endif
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

// Calls `make_worker()` once a thread, and its result on each tile of as many points as a T holds. `cost` is roughly
// the operations that a tile takes. Returns false if memory ran out.
template <class T, class MakeWorker>
bool for_each_tile(int64_t points, int64_t cost, const MakeWorker& make_worker) {
  constexpr int kPoints = kPointsIn<T>;
  const int64_t tiles = (points + kPoints - 1) / kPoints, batch = 1 + 20000 / (cost + 1);
  std::atomic<int64_t> next{0};
  std::atomic<bool> fits{true};
  const std::function<void()> job = [&] {
    try {
      int64_t start = next.fetch_add(batch);
      if (start >= tiles) return;
      for (auto worker = make_worker(); start < tiles; start = next.fetch_add(batch))
        for (int64_t tile = start; tile < std::min(tiles, start + batch); ++tile)
          worker(Tile{tile * kPoints, static_cast<int>(std::min<int64_t>(kPoints, points - tile * kPoints))});
    } catch (const std::bad_alloc&) {
      fits = false;
    }
  };
  if (tiles == 1) return job(), fits;  // it leaves the pool free for calls within it
  const int64_t worthwhile = std::min(tiles, tiles * cost / 30000);
  const bool alone = ++calls_under_way == 1;  // other callers have the other cores
  const int helpers = alone && worthwhile > 1 ? std::min<int64_t>(worthwhile, usable_cores()) - 1 : 0;
  helpers ? pool().run(helpers, job) : job();
  --calls_under_way;
  return fits;
}

}  // namespace qjax
