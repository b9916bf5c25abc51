// Ctrl-C. Python only notes the signal, and acts once native code has returned; so that code looks for it too.
#pragma once

#include <signal.h>

#include <atomic>
#include <chrono>
#include <thread>

namespace qjax {

struct Interrupted {};

inline std::atomic<bool> interrupted{false};
inline std::atomic<int> callers_at_work{0};

inline void check_for_interruption() {
  if (interrupted.load(std::memory_order_relaxed)) throw Interrupted();
}

struct AtWork {
  AtWork() { ++callers_at_work; }
  ~AtWork() { --callers_at_work; }
};

using Handler = void (*)(int);

// Gives the handler that was there.
inline Handler set_handler(Handler handler) {
#ifdef _WIN32
  return signal(SIGINT, handler);
#else
  struct sigaction action;
  sigaction(SIGINT, nullptr, &action);
  const Handler before = action.sa_handler;
  action.sa_handler = handler;
  sigaction(SIGINT, &action, nullptr);
  return before;
#endif
}

// These are called from Python's main thread alone.
inline Handler pythons_handler = nullptr;
inline int listeners = 0;

inline void listen() {
  if (listeners++) return;
  pythons_handler = set_handler([](int number) {
    interrupted = true;
    if (pythons_handler != SIG_DFL && pythons_handler != SIG_IGN) pythons_handler(number);
  });
}

inline void stop_listening() {
  if (--listeners) return;
  set_handler(pythons_handler);
  // XLA's threads go on after Python has stopped waiting for them. They too must see the flag before it is cleared.
  for (bool waits = interrupted; waits; waits = callers_at_work)
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  interrupted = false;
}

}  // namespace qjax
