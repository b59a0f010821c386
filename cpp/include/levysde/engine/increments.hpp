// The increments of one driving process: drawn from sources, or given by the caller.
#pragma once

#include <vector>

#include "levysde/engine/strided.hpp"
#include "levysde/noise/source.hpp"

namespace levysde {

class Increments {
 public:
  Increments() = default;
  // The sources take consecutive columns.
  explicit Increments(std::vector<SourcePtr> sources);
  explicit Increments(Strided<const double> given) : given_(given), columns_(given.shape[2]) {}

  std::size_t columns() const { return columns_; }
  std::size_t scratch_size() const;
  bool covers(std::size_t n_paths, std::uint64_t n_steps) const {
    return !given_.data || (given_.shape[0] == n_paths && given_.shape[1] == n_steps);
  }

  // As Source::draw, but for any count. `first_path` is the one in the first row of given values.
  // `spare` rows take uniforms, made of the bits that each column's table leaves over. They are the
  // same whether that column is drawn, given or absent.
  struct SpareRows {
    std::size_t first, count;
  };
  void fill(Request request, std::uint64_t first_path, SpareRows spare = {0, 0}) const;

 private:
  std::vector<SourcePtr> sources_;
  Strided<const double> given_;
  std::size_t columns_ = 0;
};

// Uniform on (0, 1), whatever the step.
SourcePtr uniform_source();

}  // namespace levysde
