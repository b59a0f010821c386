// The two halves of a table look-up.
#include "parts.hpp"

namespace levysde {
namespace {

void search(const Breaks& given, bool right, const CallRows& rows) {
  const Breaks breaks = given;  // a copy, which the stores can't alias
  const auto passed = [right](Pack at, Pack x) { return right ? at <= x : at < x; };
  for (std::size_t first = 0; first < rows.count; first += kLanes) {
    const Pack x = load(rows.arguments + first);
    Mask index{};
    const auto breaks_at = [&](std::size_t offset) {
      Pack at{};
      for (std::size_t i = 0; i < kLanes; ++i) at[i] = breaks.values[index[i] + offset];
      return at;
    };
    if (breaks.per_unit != 0) {
      for (std::size_t i = 0; i < kLanes; ++i) index[i] = breaks.nearest(x[i]);
    } else {
      for (std::size_t left = breaks.size; left > 1; left -= left / 2) {
        index += passed(breaks_at(left / 2), x) & static_cast<std::int64_t>(left / 2);
      }
    }
    index -= passed(breaks_at(0), x);
    const Pack count = bit_cast<Pack>(index | bit_cast<Mask>(splat(0x1p52))) - 0x1p52;
    store(rows.results + first, x == x ? count : x);
  }
}

void take(const double* values, std::size_t n_rows, const CallRows& rows) {
  const std::size_t width = rows.n_results;
  const Pack height = splat(static_cast<double>(n_rows));
  for (std::size_t first = 0; first < rows.count; first += kLanes) {
    const Pack given = load(rows.arguments + first);
    const Pack index = ((given >= 0.0) & (given < height)) ? given : height;
    const double* row[kLanes];
    for (std::size_t i = 0; i < kLanes; ++i) {
      row[i] = &values[static_cast<std::int64_t>(index[i]) * width];
    }
    for (std::size_t k = 0; k < width; ++k) {
      Pack entry{};
      for (std::size_t i = 0; i < kLanes; ++i) entry[i] = row[i][k];
      store(rows.results + k * rows.stride + first, entry);
    }
  }
}

}  // namespace

void add_lookup(Kernels& table) {
  table.search = search;
  table.take = take;
}

}  // namespace levysde
