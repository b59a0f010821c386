#include "report.hpp"

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <ctime>
#include <limits>
#include <string>

#include "levysde/noise/source.hpp"
#include "stages.hpp"

namespace levysde::bench {
namespace {

double seconds(bool cpu_time) {
  if (cpu_time) return static_cast<double>(std::clock()) / CLOCKS_PER_SEC;
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

// The stages take turns and keep their best, since a busy machine only ever adds time.
std::vector<double> ns_per_path_step(const std::vector<Stage>& stages, std::size_t threads,
                                     const Options& options) {
  const std::size_t n_paths = threads * kMaxRequest * (options.quick ? 1 : 8);
  std::vector<double> best(stages.size(), std::numeric_limits<double>::infinity());
  for (int round = 0; round < (options.quick ? 3 : 15); ++round) {
    for (std::size_t k = 0; k < stages.size(); ++k) {
      const double start = seconds(options.cpu_time);
      stages[k].run(n_paths, threads);
      best[k] = std::min(best[k], seconds(options.cpu_time) - start);
    }
  }
  for (double& time : best) time *= 1e9 / static_cast<double>(n_paths * kSteps);
  return best;
}

std::string beside_floor(double time, double floor) {
  char text[32];
  std::snprintf(text, sizeof text, "%.2f (%.1f)", time, time / floor);
  return text;
}

void print_table(const Options& options) {
  const std::vector<Stage> stages = example1_stages();
  std::printf("| build    | threads |");
  for (const Stage& stage : stages) std::printf(" %14s |", stage.name);
  std::printf("\n| -------- | ------: |");
  for (std::size_t k = 0; k < stages.size(); ++k) std::printf(" -------------: |");
  std::printf("\n");
  for (std::size_t threads = 1;; threads = std::min(2 * threads, options.max_threads)) {
    const std::vector<double> times = ns_per_path_step(stages, threads, options);
    std::printf("| %-8s | %7zu |", options.instruction_set, threads);
    for (const double time : times) std::printf(" %14s |", beside_floor(time, times[0]).c_str());
    std::printf("\n");
    if (threads == options.max_threads) break;
  }
  std::printf(
      "\nIn ns of %s time per path-step, and in brackets as a multiple of the bits alone.\n",
      options.cpu_time ? "CPU" : "wall-clock");
}

}  // namespace

int report(const Options& options) {
  try {
    print_table(options);
    return 0;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "The benchmark failed: %s\n", error.what());
    return 1;
  }
}

}  // namespace levysde::bench
