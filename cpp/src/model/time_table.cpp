#include "levysde/model/time_table.hpp"

#include <algorithm>
#include <stdexcept>

#include <Eigen/Core>

namespace levysde {
namespace {

constexpr std::size_t kLanesInCache = 264;  // of the first level, and no multiple of its sets

// As many lanes as fit in half a megabyte of scratch.
std::size_t stride_for(std::size_t count, std::size_t rows) {
  return padded(std::clamp<std::size_t>(65536 / rows, 1, std::max<std::size_t>(count, 1)));
}

}  // namespace

void TimeTable::fill(std::size_t count, const WriteTimes& write_times) {
  if (stride_ == 0) count = 1;
  const std::size_t rows = 1 + n_columns_ + tape_.needs().rows,
                    stride = stride_for(
                        tape_.needs().callback ? count : std::min(count, kLanesInCache), rows);
  values_.resize(count * n_columns_);
  scratch_.resize(rows * stride);
  double* const times = scratch_.data();
  double* const columns = times + stride;
  for (std::size_t first = 0; first < count; first += stride) {
    const std::size_t lanes = std::min(stride, count - first);
    write_times(first, lanes, times);
    tape_.run({lanes, stride, times}, columns, columns + n_columns_ * stride);
    double* const out = &values_[first * n_columns_];
    if (n_columns_ == 1) std::copy_n(columns, lanes, out);
    // Two columns at a time, since the stores set the pace. The last two may overlap others.
    for (std::size_t next = 0, n = n_columns_; n > 1 && next < n; next += 2) {
      const std::size_t k = std::min(next, n - 2);
      const double* const left = columns + k * stride;
#pragma GCC unroll 4
      for (std::size_t i = 0; i < lanes; ++i)
        Eigen::Array2d::Map(out + i * n + k) = Eigen::Array2d(left[i], left[stride + i]);
    }
  }
}

void evaluate(const Exprs& functions, std::size_t count, const double* times, std::size_t dim,
              const double* states, double* outputs) {
  if (functions.empty()) return;
  TimeColumns columns(*functions[0].graph);
  const Tape tape(functions, &columns);
  for (std::size_t kind = 0; kind < kInputKinds; ++kind) {
    if (tape.extent(static_cast<Input>(kind)) > dim) {
      throw std::invalid_argument("the states have too few rows for these expressions");
    }
  }
  const std::size_t rows = dim + functions.size() + tape.needs().rows;
  const std::size_t stride = stride_for(count, rows);

  // Neighbouring points at one time share a run of the tape.
  std::vector<std::size_t> starts;
  for (std::size_t i = 0; i < count; ++i) {
    if (i == 0 || times[i] != times[i - 1] || i - starts.back() == stride) starts.push_back(i);
  }
  TimeTable table(columns);
  table.fill(starts.size(), [&](std::size_t first, std::size_t lanes, double* out) {
    for (std::size_t k = 0; k < lanes; ++k) out[k] = times[starts[first + k]];
  });
  starts.push_back(count);

  Aligned<double> scratch(rows * stride);
  double* const results = scratch.data() + dim * stride;
  for (std::size_t k = 0; k + 1 < starts.size(); ++k) {
    Frame frame{starts[k + 1] - starts[k], stride, table.row(k)};
    frame.inputs.fill(scratch.data());
    for (std::size_t j = 0; j < dim; ++j) {
      std::copy_n(states + j * count + starts[k], frame.count, scratch.data() + j * stride);
    }
    tape.run(frame, results, results + functions.size() * stride);
    for (std::size_t j = 0; j < functions.size(); ++j) {
      std::copy_n(results + j * stride, frame.count, outputs + j * count + starts[k]);
    }
  }
}

}  // namespace levysde
