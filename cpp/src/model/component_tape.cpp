#include "levysde/model/component_tape.hpp"

#include "levysde/model/workspace.hpp"

namespace levysde {
namespace {

void scatter(const double* values, const std::uint32_t* places, std::size_t count,
             std::size_t stride, double* out) {
#pragma GCC unroll 4
  for (std::size_t i = 0; i < count; ++i) out[i * stride] = values[places[i]];
}

}  // namespace

void ComponentTape::run(const Frame& frame, double* outputs) const {
  Workspace<ComponentTape> space(n_values_ + (n_call_rows_ + 1) * packet_size());
  double* const values = space.data();
  for (std::size_t lane = 0; lane < frame.count; ++lane) {
    run_lane(frame, lane, values);
    double* out = outputs + lane;
    const std::size_t stride = frame.stride;
    if (lane % packet_size() == 0) {
      kernels().spread(values, outputs_.data(), outputs_.size(), stride, out);
    } else {
      scatter(values, outputs_.data(), outputs_.size(), stride, out);
    }
  }
}

void ComponentTape::assign(const Frame& frame, const std::vector<Span>& targets) const {
  Workspace<ComponentTape> space(n_values_ + (n_call_rows_ + 1) * packet_size());
  double* const values = space.data();
  for (std::size_t lane = 0; lane < frame.count; ++lane) {
    run_lane(frame, lane, values);
    const Index* place = outputs_.data();
    for (const auto [first, size] : targets) {
      scatter(values, place, size, frame.stride, frame[first] + lane);
      place += size;
    }
  }
}

void ComponentTape::run_lane(const Frame& frame, std::size_t lane, double* values) const {
  const double* const banks[] = {values, constants_.data()};
  for (const Step& step : steps_) {
    double* out = values + step.out;
    const std::size_t count = step.count;
    if (step.action == Action::apply) {
      const auto at = [&](int k) { return banks[step.constant >> k & 1] + step.places[k]; };
      step.kernel(out, at(0), at(1), at(2), count);
      continue;
    }
    if (step.action == Action::in_line) {
      const Program::Site& site = sites_[step.places[1]];
      (*site.function)({1, 1, site.arguments.size(), count, values + step.places[0], out});
      continue;
    }
    const Index* const list = lists_.data() + step.places[0];
    const auto gather = [&](const double* from, std::size_t stride) {
      step.spacing
          ? kernels().gather_evenly(from + list[0] * stride, count, step.spacing * stride, out)
          : kernels().gather(from, list, count, stride, out);
    };
    if (step.action == Action::gather) {
      gather(values, 1);
    } else if (step.action == Action::splice) {
      kernels().splice(values, list, count, out);
    } else if (step.action == Action::load) {
      gather(frame.inputs[step.places[1]] + lane, frame.stride);
    } else if (step.action == Action::columns) {
      gather(frame.time_row, 1);
    } else {
      const Program::Site& site = sites_[step.places[1]];
      const std::size_t stride = packet_size();
      double *const arguments = values + n_values_, *const results = arguments + count * stride;
      kernels().spread(values, list, count, stride, arguments);
      (*site.function)({1, stride, count, site.n_results, arguments, results});
      for (std::size_t k = 0; k < site.n_results; ++k) out[k] = results[k * stride];
    }
  }
}

}  // namespace levysde
