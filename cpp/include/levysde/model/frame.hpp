// Where an evaluation finds its rows of lanes.
#pragma once

#include <algorithm>
#include <utility>

#include "levysde/lanes.hpp"
#include "levysde/model/program.hpp"

namespace levysde {

// The rows of Input::history are a ring, which turns by one at each grid point.
struct Ring {
  std::uint64_t turn = 0, size = 0;

  // The row that has this place, below `size`, at present.
  std::uint32_t row(double place) const {
    const std::uint64_t sum = turn + static_cast<std::uint32_t>(place);
    return static_cast<std::uint32_t>(sum < size ? sum : sum - size);
  }
};

// Every row holds padded(count) values.
struct Frame {
  std::size_t count = 0;
  std::size_t stride = 0;
  const double* time_row = nullptr;  // one value per time column
  std::array<const double*, kInputKinds> inputs{};
  Ring ring{};

  Frame with(Input kind, const double* rows) const {
    Frame changed = *this;
    changed.inputs[static_cast<std::size_t>(kind)] = rows;
    return changed;
  }
  const double* operator[](Input kind) const { return inputs[static_cast<std::size_t>(kind)]; }
  // For the steps that assign to a row.
  double* operator[](Row row) const {
    return const_cast<double*>((*this)[row.kind]) + row.index * stride;
  }
  // The lanes from `first`, a multiple of the packet's size.
  Frame part(std::size_t first, std::size_t lanes) const;
};

// Consecutive rows.
struct Span {
  Row first;
  std::size_t size;
};

// Hands out the rows of a scratch area in turn.
struct Scratch {
  double* rest;
  std::size_t stride;

  double* take(std::size_t rows) { return std::exchange(rest, rest + rows * stride); }
};

inline void copy_rows(const double* from, double* to, std::size_t n_rows, const Frame& frame) {
  kernels().copy_rows(from, frame.stride, to, frame.stride, n_rows, frame.count);
}

// The rows that some programs use, so that chosen lanes can take them along to a narrower frame.
class RowSet {
 public:
  void add(const std::vector<Row>& rows);
  const std::vector<Row>& rows() const { return rows_; }
  // One more than the largest index of this kind.
  std::size_t extent(Input kind) const { return extents_[static_cast<std::size_t>(kind)]; }
  // The rows of scratch that `gather` fills.
  std::size_t size() const;

  // A frame of these lanes alone, in `scratch`.
  Frame gather(const Frame& from, const std::uint32_t* lanes, std::size_t count, std::size_t stride,
               double* scratch) const;

 private:
  std::vector<Row> rows_;
  std::array<std::size_t, kInputKinds> extents_{};
};

}  // namespace levysde
