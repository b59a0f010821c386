// A matrix whose components form a ring of small blocks, each linked to its two neighbours alone.
// A chain is a ring with one link of zero.
#pragma once

#include <optional>

#include "levysde/model/graph.hpp"

namespace levysde {

struct RingLayout {
  using Links = std::vector<std::pair<std::size_t, std::size_t>>;  // a row and a column

  // Several fields may lie end to end or site by site, and a stencil may reach further than a site.
  static std::optional<RingLayout> find(const Links& links, std::size_t dim);

  std::size_t n_rows() const { return places.size() / width; }

  std::size_t width;
  bool is_in_line;                   // the places are 0, 1, 2 and so on
  std::vector<std::int32_t> places;  // each block's first component, then each second; -1 if none
};

// As `eliminate`, but in one node, where that is quicker.
std::optional<Exprs> solve_as_ring(const SparseMatrix& matrix, const Exprs& right_side);

}  // namespace levysde
