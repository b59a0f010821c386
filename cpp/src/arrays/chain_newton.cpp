#include "levysde/arrays/chain_newton.hpp"

#include <Eigen/LU>
#include <stdexcept>
#include <utility>

#include "levysde/solver/status.hpp"

namespace levysde {
namespace {

constexpr int kMostSteps = 60, kBlocksInRow = 5;
constexpr double kStale = 0.02;  // a matrix is kept while its steps leave less of the residual

auto as_array(const double* values, std::size_t size) { return Eigen::ArrayXd::Map(values, size); }
auto as_array(std::vector<double>& all) { return Eigen::ArrayXd::Map(all.data(), all.size()); }

}  // namespace

template <int Width>
struct ChainNewton::Ring {
  using Block = Eigen::Matrix<double, Width, Width>;
  using Part = Eigen::Matrix<double, Width, 1>;
  // Once a row is eliminated, its own block is inverted, its links are multiplied by that, and the
  // last two hold the links that its neighbours had to it.
  enum Which { kLeft, kOwn, kRight, kFromLeft, kFromRight };

  ChainNewton& chain;
  double* const rows = chain.rows_.data();
  const std::size_t n = chain.places_.size() / Width;

  auto block(std::size_t row, int which) const {
    return Block::Map(rows + (row * kBlocksInRow + which) * Width * Width);
  }
  std::ptrdiff_t place(std::size_t row, int k) const {
    return Width == 1 ? std::ptrdiff_t(row) : chain.places_[row * Width + k];
  }

  // Blocks of one colour lie three apart, or four at first, so that the ring closes.
  template <class Visit>
  void for_each_column(std::size_t colour, int k, Visit visit) const {
    const std::size_t wide = 4 * (n % 3), end = colour < 3 ? n : wide;
    for (std::size_t j = colour; j < end; j += 3 + (j < wide))
      if (const auto at = place(j, k); Width == 1 || at >= 0) visit(j, at);
  }

  void differentiate(const Drift& drift, double h, std::size_t colour, int k) const {
    double *const y = chain.y_, *const kept = chain.work_.data(),
                  *const slack = chain.slack_.data();
    const double *const f = chain.f_, *const base = chain.base_f_.data();
    double sign = 1;  // it alternates, so that a mean field does not move
    for_each_column(colour, k, [&](auto, auto at) {
      kept[at] = std::exchange(y[at], y[at] + (sign = -sign) * kept[at]);
    });
    drift();
    for_each_column(colour, k, [&, h](std::size_t j, auto at) {
      const double scale = h / (kept[at] - y[at]), size = std::abs(y[at] = kept[at]);
      const auto fill = [&](std::size_t row, Which which) {
        for (int i = 0; i < Width; ++i) {
          const auto to = place(row, i);
          if (Width > 1 && to < 0) continue;
          const double entry = scale * (f[to] - base[to]);
          block(row, which)(i, k) = entry;
          slack[to] += std::abs(entry) * size;
        }
      };
      fill(j ? j - 1 : n - 1, kRight), fill(j, kOwn), fill(j + 1 < n ? j + 1 : 0, kLeft);
    });
  }

  // Each level eliminates every other row of those that are left, and row 0 remains.
  template <class Visit>
  void for_each_row(std::size_t gap, Visit visit) const {
    std::size_t j = gap;
    for (; j + gap < n; j += 2 * gap) visit(j - gap, j, j + gap);
    if (j < n) visit(j - gap, j, 0);
  }

  bool factorise(const Drift& drift, double h) const {
    if (chain.places_.size() > chain.dim()) as_array(chain.rows_).setZero();
    for (std::size_t colour = 0; colour < (n % 3 ? 4 : 3); ++colour)
      for (int k = 0; k < Width; ++k) differentiate(drift, h, colour, k);

    bool folds = false;
    const auto invert = [&](std::size_t j) -> Block {
      const Block pivot = block(j, kOwn) + Block::Identity();
      folds |= pivot.determinant() <= 0;
      return block(j, kOwn) = pivot.inverse();
    };
    for (std::size_t gap = 1; gap < n; gap *= 2) {
      for_each_row(gap, [&](std::size_t left, std::size_t j, std::size_t right) {
        const Block inverse = invert(j);
        const Block to_left = inverse * block(j, kLeft), to_right = inverse * block(j, kRight);
        const Block from_left = block(left, kRight), from_right = block(right, kLeft);
        block(j, kLeft) = to_left, block(j, kRight) = to_right;
        block(j, kFromLeft) = from_left, block(j, kFromRight) = from_right;
        block(left, kOwn).noalias() -= from_left * to_left;
        block(right, kOwn).noalias() -= from_right * to_right;
        block(left, kRight).noalias() = -from_left * to_right;
        block(right, kLeft).noalias() = -from_right * to_left;
      });
    }
    block(0, kOwn) += block(0, kLeft) + block(0, kRight);
    invert(0);
    return folds;
  }

  void solve(double* vector) const {
    double* const x = Width == 1 ? vector : chain.ordered_.data();
    const auto part = [x](std::size_t row) { return Part::Map(x + row * Width); };
    const std::int32_t* const places = chain.places_.data();
    for (std::size_t i = 0; Width > 1 && i < n * Width; ++i)
      x[i] = places[i] < 0 ? 0 : vector[places[i]];
    std::size_t gap = 1;
    for (; gap < n; gap *= 2) {
      for_each_row(gap, [&](std::size_t left, std::size_t j, std::size_t right) {
        const Part own = block(j, kOwn) * part(j);
        part(j) = own;
        part(left).noalias() -= block(j, kFromLeft) * own;
        part(right).noalias() -= block(j, kFromRight) * own;
      });
    }
    part(0) = block(0, kOwn) * part(0);
    while (gap /= 2) {
      for_each_row(gap, [&](std::size_t left, std::size_t j, std::size_t right) {
        part(j) -= block(j, kLeft) * part(left) + block(j, kRight) * part(right);
      });
    }
    for (std::size_t i = 0; Width > 1 && i < n * Width; ++i)
      if (places[i] >= 0) vector[places[i]] = x[i];
  }
};

template <class Work>
auto ChainNewton::with_ring(Work work) {
  if (width_ == 1) return work(Ring<1>{*this});
  if (width_ == 2) return work(Ring<2>{*this});
  return width_ == 3 ? work(Ring<3>{*this}) : work(Ring<4>{*this});
}

ChainNewton::ChainNewton(double* y, const double* r, double* f, std::size_t dim,
                         std::vector<std::int32_t> places, std::size_t width)
    : y_(y), r_(r), f_(f), places_(std::move(places)), width_(width) {
  const auto is_beyond = [=](std::int32_t place) { return place >= std::ptrdiff_t(dim); };
  if (width - 1 >= kWidestBlock || places_.size() < kFewestBlocks * width ||
      places_.size() % width || (width == 1 && places_.size() != dim) ||
      std::any_of(places_.begin(), places_.end(), is_beyond))
    throw std::invalid_argument("the blocks of a chain don't fit its components");
  rows_.resize(places_.size() * width * kBlocksInRow);
  ordered_.resize(width > 1 ? places_.size() : 0);
  for (auto* each : {&work_, &base_f_, &slack_}) each->resize(dim);
}

bool ChainNewton::factorise(const Drift& drift, double h, const double* nudges) {
  if (nudges != work_.data()) std::copy_n(nudges, dim(), work_.data());
  std::copy_n(f_, dim(), base_f_.data());
  std::fill_n(slack_.data(), dim(), 0.0);
  const bool folds = with_ring([&](const auto& ring) { return ring.factorise(drift, h); });
  std::copy_n(base_f_.data(), dim(), f_);
  return folds;
}

void ChainNewton::solve(double* vector) {
  with_ring([=](const auto& ring) { ring.solve(vector); });
}

// Finds the residual, and returns twice the sum of its entries beyond their bounds.
double ChainNewton::measure(double h, double floor) {
  const auto y = as_array(y_, dim()), r = as_array(r_, dim()), f = as_array(f_, dim());
  auto residual = as_array(work_);
  residual = y - r - h * f;
  const auto excess = residual.abs() - kTolerance * (y.abs() + r.abs() + as_array(slack_) + floor);
  return (excess + excess.abs()).sum();  // unlike a maximum, this keeps a NaN
}

bool ChainNewton::converge(const Drift& drift, double h, double nudge, double usual, double floor) {
  auto y = Eigen::ArrayXd::Map(y_, dim());
  y = as_array(r_, dim());
  drift();
  double error = 0, last = 0;
  for (int step = 0; step < kMostSteps; ++step) {
    if (step == 0 || error > kStale * last) {
      as_array(work_) = nudge * (y.abs() + usual);
      if (factorise(drift, h, work_.data())) return false;
      // Where the chain is very stiff, the promised bound would hide the slow modes.
      as_array(slack_) = as_array(slack_).min(4 * usual + 0.02 * as_array(slack_));
      error = measure(h, floor);
    }
    solve(work_.data());
    y -= as_array(work_);
    drift();
    last = std::exchange(error, measure(h, floor));
    if (error == 0) return true;
    if (!(error < last / 2)) return false;
  }
  return false;
}

}  // namespace levysde
