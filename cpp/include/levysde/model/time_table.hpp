// The values of the time columns over a window of times, computed once and read by every block.
#pragma once

#include "levysde/lanes.hpp"
#include "levysde/model/tape.hpp"

namespace levysde {

class TimeTable {
 public:
  TimeTable() = default;
  explicit TimeTable(const TimeColumns& columns)
      : tape_(columns.expressions(), nullptr),
        n_columns_(columns.expressions().size()),
        stride_(columns.needed() ? n_columns_ : 0) {}

  // Runs on the calling thread, because a column may call Python.
  using WriteTimes = std::function<void(std::size_t first, std::size_t count, double* out)>;
  void fill(std::size_t count, const WriteTimes& write_times);
  const double* row(std::size_t index) const { return values_.data() + index * stride_; }
  std::size_t stride() const { return stride_; }

 private:
  Tape tape_;
  std::size_t n_columns_ = 0;
  std::size_t stride_ = 0;  // 0 if nothing depends on t: one row then serves
  std::vector<double> values_;
  Aligned<double> scratch_;
};

// outputs[k][i] = functions[k](times[i], states[.][i]), with rows of `count` values.
void evaluate(const Exprs& functions, std::size_t count, const double* times, std::size_t dim,
              const double* states, double* outputs);

}  // namespace levysde
