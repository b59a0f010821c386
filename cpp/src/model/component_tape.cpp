#include "levysde/model/component_tape.hpp"

#include "levysde/model/workspace.hpp"

namespace levysde {
namespace {

// Whole packets are stored, since a kernel would stall on reading one that was written in parts.
template <class Value>
void fill(double* out, std::size_t count, Value value_at) {
  for (std::size_t i = 0; i < count; i += kLanes) {
    Pack pack{};
#pragma GCC unroll 8
    for (std::size_t k = 0; k < kLanes; ++k) pack[k] = value_at(i + k);
    store(out + i, pack);
  }
}

}  // namespace

void ComponentTape::run(const Frame& frame, double* outputs) const {
  Workspace<ComponentTape> space(n_values_ + (n_call_rows_ + 1) * kLanes);
  double* const values = space.data();
  for (std::size_t lane = 0; lane < frame.count; ++lane) {
    run_lane(frame, lane, values);
    double* out = outputs + lane;
    const std::size_t stride = frame.stride;
    if (lane % kLanes == 0) {
      for (const Index place : outputs_) {
        Pack pack = splat(kNaN);
        pack[0] = values[place];
        store(std::exchange(out, out + stride), pack);
      }
    } else {
      for (const Index place : outputs_) *std::exchange(out, out + stride) = values[place];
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
    const Index* const list = lists_.data() + step.places[0];
    if (step.action == Action::gather) {
      fill(out, count, [=](std::size_t i) { return values[list[i]]; });
    } else if (step.action == Action::splice) {
      for (const Index* piece = list; piece != list + count; out += piece[1], piece += 2) {
        for (std::size_t i = 0, length = piece[1], from = piece[0]; i < length; i += kLanes)
          store(out + i, load(values + from + i));
      }
    } else if (step.action == Action::load) {
      const double* const rows = frame.inputs[step.places[1]] + lane;
      fill(out, count,
           [=, stride = frame.stride](std::size_t i) { return rows[list[i] * stride]; });
    } else if (step.action == Action::columns) {
      fill(out, count, [&](std::size_t i) { return frame.time_row[list[i]]; });
    } else {
      const Program::Site& site = sites_[step.places[1]];
      double *const arguments = values + n_values_, *const results = arguments + count * kLanes;
      for (std::size_t j = 0; j < count; ++j) store(arguments + j * kLanes, splat(values[list[j]]));
      (*site.function)({1, kLanes, count, site.n_results, arguments, results});
      for (std::size_t k = 0; k < site.n_results; ++k) out[k] = results[k * kLanes];
    }
  }
}

}  // namespace levysde
