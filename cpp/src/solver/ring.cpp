#include "levysde/solver/ring.hpp"

#include "levysde/model/workspace.hpp"

namespace levysde {
namespace {

constexpr std::size_t kFewestBlocks = 8;
constexpr std::size_t kLongRing = 128;  // components: fewer may still become machine code

class RingSolve final : public External {
 public:
  explicit RingSolve(const RingLayout& layout)
      : shape_{nullptr, RingPlanes::stride_for(layout.n_rows()), layout.n_rows(), layout.width} {}

  // Returns the arguments that give the first planes these values.
  Exprs arguments_for(const Exprs& values) {
    Exprs arguments;
    for (std::size_t k = 0, n = shape_.n_rows; k < values.size(); ++k) {
      const bool repeats = k % n + 1 < n && values[k].id == values[k + 1].id;
      const bool joins =
          k % n > 0 && (runs_.back().repeats ? values[k].id == arguments.back().id : !repeats);
      if (!joins) runs_.push_back({k / n * shape_.stride + k % n, arguments.size(), 0, repeats});
      if (++runs_.back().length == 1 || !runs_.back().repeats) arguments.push_back(values[k]);
    }
    return arguments;
  }

  bool takes_one_path_in_line() const override { return true; }

  void operator()(const CallRows& rows) const override {
    RingPlanes ring = shape_;
    const std::size_t lanes = (ring.by_paths = rows.stride > 1) ? packet_size() : 1;
    Workspace<RingSolve> space(RingPlanes::count(ring.width) * ring.stride * lanes);
    ring.planes = space.data();
    const auto copy = [=](const double* from, std::size_t from_stride, double* to,
                          std::size_t to_stride, std::size_t count) {
      if (lanes > 1) return kernels().copy_rows(from, from_stride, to, to_stride, count, lanes);
      kernel_for(Op::copy, !from_stride)(to, from, nullptr, nullptr, count);
    };
    for (std::size_t lane = 0; lane < rows.count; lane += lanes) {
      for (const auto& [place, argument, length, repeats] : runs_) {
        copy(rows.arguments + argument * rows.stride + lane, repeats ? 0 : rows.stride,
             ring.planes + place * lanes, lanes, length);
      }
      const unsigned folds = kernels().factorise_ring(ring);
      kernels().solve_ring(ring);
      for (std::size_t k = 0; k < ring.width; ++k) {
        copy(ring.planes + (ring.vector(k) - ring.planes) * lanes, lanes,
             rows.results + k * ring.n_rows * rows.stride + lane, rows.stride, ring.n_rows);
      }
      for (std::size_t k = 0; folds >> k; ++k)
        if (folds >> k & 1) rows.results[lane + k] = kNaN;
    }
  }

 private:
  // Some places in a plane, which take arguments in turn, or one throughout.
  struct Run {
    std::size_t place, argument, length;
    bool repeats;
  };
  RingPlanes shape_;
  std::vector<Run> runs_;
};

}  // namespace

std::optional<RingLayout> RingLayout::find(const Links& links, std::size_t dim) {
  for (std::size_t n_fields = 1; n_fields <= RingPlanes::kWidest; ++n_fields) {
    const std::size_t n_sites = dim / n_fields;
    if (dim % n_fields || n_sites < kFewestBlocks) continue;
    std::size_t reach = 1;
    for (const auto& [row, column] : links) {
      const std::size_t apart = (dim + row - column) % n_sites;
      reach = std::max(reach, std::min(apart, n_sites - apart));
    }
    const std::size_t n_rows = n_sites / reach, longest = (n_sites + n_rows - 1) / n_rows;
    if (n_fields * longest > RingPlanes::kWidest || n_rows < kFewestBlocks) continue;
    RingLayout layout{n_fields * longest, longest == 1, {}};
    for (std::size_t k = 0; k < layout.width; ++k) {
      for (std::size_t j = 0; j < n_rows; ++j) {
        const std::size_t site = j * n_sites / n_rows + k % longest;
        const bool is_real = site < (j + 1) * n_sites / n_rows;
        layout.places.push_back(is_real ? std::int32_t(k / longest * n_sites + site) : -1);
      }
    }
    return layout;
  }
  return std::nullopt;
}

// Elimination is better for a matrix that it can factorise once for all, and for blocks that are
// wide or have few links, and so are mostly zeros.
std::optional<Exprs> solve_as_ring(const SparseMatrix& matrix, const Exprs& right_side) {
  const std::size_t dim = right_side.size();
  RingLayout::Links links;
  bool varies = false;
  for (const auto& [row, column, value] : matrix) {
    if (dim < kLongRing || std::max(row, column) >= dim) return std::nullopt;
    links.emplace_back(row, column);
    varies |= value.node().depends_on_state();
  }
  const auto layout = varies ? RingLayout::find(links, dim) : std::nullopt;
  if (!layout || layout->width > RingPlanes::kWidestByPaths || layout->places.size() > dim)
    return std::nullopt;

  const std::size_t width = layout->width, n = layout->n_rows(), size = width * width;
  Graph& graph = *right_side[0].graph;
  Exprs values((3 * size + width) * n, graph.constant(0)), solution;
  std::vector<std::size_t> slot(dim);
  for (std::size_t k = 0; k < dim; ++k) slot[layout->places[k]] = k;
  std::size_t n_links = 0;
  for (const auto& [row, column, value] : matrix) {
    const std::size_t j = slot[row] % n, side = (slot[column] + n + 1 - j) % n;
    values[(side * size + slot[row] / n * width + slot[column] / n) * n + j] = value;
    n_links += side != 1;
  }
  if (2 * n_links < 3 * dim) return std::nullopt;
  for (std::size_t i = 0; i < dim; ++i) values[3 * size * n + slot[i]] = right_side[i];
  const auto solver = std::make_shared<RingSolve>(*layout);
  const Exprs results = graph.call(solver, solver->arguments_for(values), dim);
  for (std::size_t i = 0; i < dim; ++i) solution.push_back(results[slot[i]]);
  return solution;
}

}  // namespace levysde
