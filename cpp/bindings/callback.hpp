// A Python function as a node of the graph.
#pragma once

#include <cmath>

#include <Eigen/Core>

#include "gil.hpp"
#include "levysde/lanes.hpp"
#include "levysde/model/external.hpp"

namespace levysde::bindings {

template <class Function>
using ExternalClass = py::class_<Function, External, std::shared_ptr<Function>>;

// Calls function(t, rows). If it `takes_time`, t is the call's first argument; else t is NaN.
// Made, copied and destroyed with the GIL held; called with or without it.
class Callback final : public External {
 public:
  Callback(py::object function, bool takes_time)
      : function_(std::move(function)), takes_time_(takes_time) {}

  const py::object& function() const { return function_; }
  bool takes_time() const { return takes_time_; }
  bool is_callback() const override { return true; }

  // Neighbouring lanes at one time share a call.
  void operator()(const CallRows& rows) const override {
    if (!takes_time_) return call(kNaN, rows, 0, rows.count);
    const double* const times = rows.arguments;
    CallRows rest = rows;
    rest.arguments += rows.stride;
    rest.n_arguments -= 1;
    for (std::size_t first = 0, end = 0; first < rows.count; first = end) {
      for (++end; end < rows.count && times[end] == times[first];) ++end;
      call(times[first], rest, first, end);
    }
  }

 private:
  // The function never sees a failed path or an overflowed trial point.
  void call(double t, CallRows rows, std::size_t first, std::size_t end) const {
    rows.arguments += first;
    rows.results += first;
    rows.count = end - first;
    const Selection finite(rows);
    if (!finite.all) {
      for (std::size_t k = 0; k < rows.n_results; ++k) {
        std::fill_n(rows.results + k * rows.stride, rows.count, kNaN);
      }
    }
    const std::size_t count = finite.all ? rows.count : finite.lanes.size();
    if (count == 0) return;

    const WithGil gil;
    Array arguments({rows.n_arguments, count});
    for (std::size_t j = 0; j < rows.n_arguments; ++j) {
      finite.gather(rows.arguments + j * rows.stride, arguments.mutable_data() + j * count, count);
    }
    const auto results = call_python(function_, t, arguments).cast<Array>();
    if (static_cast<std::size_t>(results.size()) != rows.n_results * count) {
      throw std::invalid_argument("a callback returned the wrong number of values");
    }
    for (std::size_t k = 0; k < rows.n_results; ++k) {
      finite.scatter(results.data() + k * count, rows.results + k * rows.stride, count);
    }
  }

  struct Selection {
    bool all = true;
    std::vector<std::size_t> lanes;  // filled only if not all

    explicit Selection(const CallRows& rows) {
      const Eigen::Map<const Eigen::ArrayXXd, 0, Eigen::OuterStride<>> states(
          rows.arguments, rows.count, rows.n_arguments, Eigen::OuterStride<>(rows.stride));
      all = std::isfinite(states.sum());  // far quicker than a test of each
      if (all) return;
      Eigen::ArrayXd zero_if_finite = Eigen::ArrayXd::Zero(rows.count);
      for (std::size_t j = 0; j < rows.n_arguments; ++j) zero_if_finite += 0 * states.col(j);
      for (std::size_t i = 0; i < rows.count; ++i) {
        if (zero_if_finite[i] == 0) lanes.push_back(i);
      }
    }

    void gather(const double* from, double* to, std::size_t count) const {
      if (all) std::copy_n(from, count, to);
      for (std::size_t i = 0; i < lanes.size(); ++i) to[i] = from[lanes[i]];
    }

    void scatter(const double* from, double* to, std::size_t count) const {
      if (all) std::copy_n(from, count, to);
      for (std::size_t i = 0; i < lanes.size(); ++i) to[lanes[i]] = from[i];
    }
  };

  py::object function_;
  bool takes_time_;
};

}  // namespace levysde::bindings
