#pragma once

#include <cstddef>

namespace levysde::bench {

struct Options {
  const char* instruction_set;
  std::size_t max_threads;
  bool quick;
  bool cpu_time;
};

// Times every stage and prints a Markdown table. Returns the process's exit status.
int report(const Options& options);

}  // namespace levysde::bench
