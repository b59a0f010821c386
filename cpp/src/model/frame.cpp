#include "levysde/model/frame.hpp"

#include <algorithm>
#include <numeric>

namespace levysde {

Frame Frame::part(std::size_t first, std::size_t lanes) const {
  Frame narrow = *this;
  narrow.count = std::min(lanes, count - first);
  for (const double*& rows : narrow.inputs) rows = rows ? rows + first : nullptr;
  return narrow;
}

void RowSet::add(const std::vector<Row>& rows) {
  for (const Row row : rows) {
    std::size_t& extent = extents_[static_cast<std::size_t>(row.kind)];
    extent = std::max<std::size_t>(extent, row.index + 1);
  }
  rows_.insert(rows_.end(), rows.begin(), rows.end());
  std::sort(rows_.begin(), rows_.end());
  rows_.erase(std::unique(rows_.begin(), rows_.end()), rows_.end());
}

std::size_t RowSet::size() const {
  return std::accumulate(extents_.begin(), extents_.end(), std::size_t{0});
}

Frame RowSet::gather(const Frame& from, const std::uint32_t* lanes, std::size_t count,
                     std::size_t stride, double* scratch) const {
  Frame narrow{count, stride, from.time_row};
  for (std::size_t kind = 0; kind < kInputKinds; ++kind) {
    narrow.inputs[kind] = scratch;
    scratch += extents_[kind] * stride;
  }
  for (const Row row : rows_) {
    double *const source = from[row], *const to = narrow[row];
    std::fill(to + count, to + padded(count), kNaN);
    for (std::size_t i = 0; i < count; ++i) to[i] = source[lanes[i]];
  }
  return narrow;
}

}  // namespace levysde
