#include <algorithm>
#include <charconv>
#include <cstdio>
#include <thread>

#include "levysde/cpu.hpp"
#include "report.hpp"

namespace {

using levysde::bench::Options;

constexpr const char* kUsage = R"(Usage: %s [--quick] [--cpu-time] [--threads N]

Prints ns per path-step for each stage of the paper's first example.
  --quick      small sizes
  --cpu-time   the CPU time of all threads together, in place of wall-clock time
  --threads N  1, 2, 4, ... up to N threads, N from 1 to 1024 (default: all cores)
)";

bool parse_threads(std::string_view text, std::size_t& threads) {
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), threads);
  return error == std::errc{} && end == text.data() + text.size() && threads >= 1 &&
         threads <= 1024;
}

}  // namespace

int main(int argc, char** argv) {
  Options options{LEVYSDE_ISA, std::max(std::thread::hardware_concurrency(), 1u), false, false};
  for (int i = 1; i < argc; ++i) {
    const std::string_view argument = argv[i];
    if (argument == "--help") {
      std::printf(kUsage, argv[0]);
      return 0;
    } else if (argument == "--quick") {
      options.quick = true;
    } else if (argument == "--cpu-time") {
      options.cpu_time = true;
    } else if (argument != "--threads" || i + 1 == argc ||
               !parse_threads(argv[++i], options.max_threads)) {
      std::fprintf(stderr, "Can't use the argument '%s'.\n", argv[i]);
      std::fprintf(stderr, kUsage, argv[0]);
      return 2;
    }
  }
  if (!levysde::cpu_supports(LEVYSDE_ISA)) {
    std::puts("This CPU lacks " LEVYSDE_ISA ", so that build was not timed.");
    return 0;
  }
  return levysde::bench::report(options);
}
