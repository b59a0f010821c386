#include "stages.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "levysde/engine/parallel.hpp"
#include "levysde/engine/run.hpp"
#include "levysde/model/algebra.hpp"
#include "levysde/noise/gaussian.hpp"
#include "levysde/noise/tempered.hpp"

namespace levysde::bench {
namespace {

constexpr Grid kGrid{0, 1, kSteps};
constexpr std::uint64_t kKey = 1;
constexpr Stream kBrownian{kKey, Purpose::brownian}, kLevy{kKey, Purpose::levy};

// A stage that calls draw(paths, pair, even, odd) in the order that the engine would.
template <class Value, class Draw>
auto drawing(Draw draw) {
  return [draw](std::size_t n_paths, std::size_t threads) {
    parallel_for(n_paths / kMaxRequest, threads, [&](std::size_t, std::size_t block) {
      alignas(kPacketAlignment) std::uint64_t paths[kMaxRequest];
      alignas(kPacketAlignment) Value even[kMaxRequest], odd[kMaxRequest];
      std::iota(paths, paths + kMaxRequest, block * kMaxRequest);
      for (std::uint64_t pair = 0; pair < kSteps / 2; ++pair) draw(paths, pair, even, odd);
    });
  };
}

// Nothing reads the draws, so link-time optimisation could otherwise drop them.
void keep(const void* even, const void* odd) {
  asm volatile("" : : "r"(even), "r"(odd) : "memory");
}

Equation example1(bool with_sine) {
  Equation equation;
  const Expr t = equation.graph->time(), x = equation.graph->input(Input::state, 0);
  const Expr root = pow(abs((t - 1.0) * (2.0 - t)), 0.2);
  const Expr drift = -root * pow(x, 2.0) - 2.0 * pow(x, 5.0);
  equation.drift = {with_sine ? drift + apply(Op::sin, x) : drift};
  equation.diffusion = {{0, 0, 2.0 * root * root * x}};
  equation.jump = {{0, 0, equation.graph->constant(1)}};
  equation.n_brownian = equation.n_levy = 1;
  return equation;
}

auto stepping(Equation equation, SourcePtr brownian, SourcePtr levy) {
  return [=](std::size_t n_paths, std::size_t threads) {
    Problem problem;
    problem.equation = equation;
    problem.grid = kGrid;
    problem.levels = {{theta_scheme(1)}};
    problem.brownian = Increments(std::vector{brownian});
    problem.levy = Increments(std::vector{levy});
    problem.key = kKey;
    std::vector<double> states(n_paths, 1.0);
    Run run(std::move(problem), {{states.data(), {n_paths, 1, 1}, {1, 0, 0}}}, threads);
    run.advance(kSteps);
    run.copy_states({states.data(), {n_paths, 1, 1}, {1, 0, 0}});
    if (!std::all_of(states.begin(), states.end(), [](double x) { return std::isfinite(x); }))
      throw std::runtime_error("a path failed, so the timing would cover too few steps");
  };
}

}  // namespace

std::vector<Stage> example1_stages() {
  const SourcePtr brownian = gaussian_source(std::sqrt(kGrid.dt()));
  const SourcePtr levy = TemperedStable{1.3}.sampler(kGrid.dt()).source;
  if (brownian->scratch_size() + levy->scratch_size() != 0)
    throw std::logic_error("the increments are meant to come from tables");

  const auto bits = [](const auto* paths, std::uint64_t pair, auto* even, auto* odd) {
    for (const Stream& stream : {kBrownian, kLevy}) {
      random_bits(stream, paths, kMaxRequest, pair, 0, even, odd);
      keep(even, odd);
    }
  };
  const auto increments = [=](const auto* paths, std::uint64_t pair, auto* even, auto* odd) {
    brownian->draw({kBrownian, paths, kMaxRequest, pair, even, odd, kMaxRequest, nullptr});
    keep(even, odd);
    levy->draw({kLevy, paths, kMaxRequest, pair, even, odd, kMaxRequest, nullptr});
    keep(even, odd);
  };
  return {{"bits", drawing<std::uint64_t>(bits)},
          {"increments", drawing<double>(increments)},
          {"step, polynomial", stepping(example1(false), brownian, levy)},
          {"step, general", stepping(example1(true), brownian, levy)}};
}

}  // namespace levysde::bench
