// What befell each path. Threads write to different paths.
#pragma once

#include <algorithm>
#include <atomic>
#include <vector>

#include "levysde/engine/visits.hpp"
#include "levysde/lanes.hpp"
#include "levysde/solver/status.hpp"

namespace levysde {

struct Outcomes {
  std::vector<Status> status;
  std::vector<std::uint64_t> failed_step;         // the grid point that the path did not reach
  std::vector<double> last_state;                 // of a failed path, and then its carried rows
  std::vector<std::uint64_t> several_roots_step;  // 0, or the first step that showed them
  std::atomic<std::uint64_t> path_steps{0};       // taken so far by live paths
  std::atomic<std::uint64_t> incidents{0};        // failures and first signs of several roots
  Visits visits;

  void reset(std::size_t n_paths, std::size_t n_rows) {
    status.assign(n_paths, Status::ok);
    failed_step.assign(n_paths, 0);
    several_roots_step.assign(n_paths, 0);
    last_state.assign(n_paths * n_rows, kNaN);
  }

  void revive(std::size_t path) { status[path] = Status::ok, failed_step[path] = 0; }

  void select(const std::int64_t* indices, std::size_t count, std::size_t n_rows) {
    if (incidents == 0) return count == status.size() ? void() : reset(count, n_rows);
    const auto take = [&](auto& values, std::size_t width) {
      std::remove_reference_t<decltype(values)> taken(count * width);
      for (std::size_t k = 0; k < count; ++k)
        std::copy_n(&values[static_cast<std::size_t>(indices[k]) * width], width,
                    &taken[k * width]);
      values.swap(taken);
    };
    take(status, 1), take(failed_step, 1), take(several_roots_step, 1), take(last_state, n_rows);
  }
};

}  // namespace levysde
