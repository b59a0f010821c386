#include "levysde/arrays/chain_newton.hpp"

#include <utility>

#include "levysde/solver/status.hpp"

namespace levysde {
namespace {

constexpr int kMostSteps = 60;
constexpr double kStale = 0.02;  // a matrix is kept while its steps leave less of the residual
constexpr double kLongNudge = 0.01, kSameLinks = 1e-9;

}  // namespace

ChainNewton::ChainNewton(double* y, const double* r, double* f, std::size_t dim, RingLayout layout)
    : y_(y), r_(r), f_(f), layout_(std::move(layout)), base_f_(dim), slack_(dim) {
  const std::size_t width = layout_.width, stride = RingPlanes::stride_for(layout_.n_rows());
  const std::size_t size = RingPlanes::count(width) * stride;
  memory_.resize(size + (width > 1 ? dim : 0));
  ring_ = {memory_.data(), stride, layout_.n_rows(), width};
  work_ = width > 1 ? &memory_[size] : ring_.vector(0);
}

// Blocks of one colour lie three apart, or four at first, so that the ring closes.
template <std::size_t Width>
[[gnu::flatten]] void ChainNewton::find_columns(const Drift& drift, double h, std::size_t colour,
                                                std::size_t k) {
  const RingPlanes ring{ring_.planes, ring_.stride, ring_.n_rows, Width};
  const std::size_t n = ring.n_rows, wide = 4 * (n % 3);
  double *const y = y_, *const kept = work_, *const slack = slack_.data();
  const double *const f = f_, *const base = base_f_.data();
  const auto place = [n, places = layout_.places.data()](std::size_t row, std::size_t i) {
    return Width == 1 ? std::ptrdiff_t(row) : places[i * n + row];
  };
  const auto for_each_column = [&](auto visit) {
    for (std::size_t j = colour, end = colour < 3 ? n : wide; j < end; j += 3 + (j < wide))
      if (const auto at = place(j, k); Width == 1 || at >= 0) visit(j, at);
  };
  double sign = 1;  // it alternates, so that a mean field does not move
  for_each_column(
      [&](auto, auto at) { kept[at] = std::exchange(y[at], y[at] + (sign = -sign) * kept[at]); });
  drift();
  for_each_column([&](std::size_t j, auto at) {
    const double scale = h / (kept[at] - y[at]), size = std::abs(y[at] = kept[at]);
    const auto fill = [&](std::size_t row, int side) {
      for (std::size_t i = 0; i < Width; ++i) {
        const auto to = place(row, i);
        if (Width > 1 && to < 0) continue;
        const double entry = scale * (f[to] - base[to]);
        ring.entry(side, i, k)[row] = side == 0 && i == k ? 1 + entry : entry;
        slack[to] += std::abs(entry) * size;
      }
    };
    fill(j ? j - 1 : n - 1, 1), fill(j, 0), fill(j + 1 < n ? j + 1 : 0, -1);
  });
}

// At y, where f must be its value. The nudges are in `work_`.
void ChainNewton::differentiate(const Drift& drift, double h) {
  static constexpr std::array kByWidth{&ChainNewton::find_columns<1>, &ChainNewton::find_columns<2>,
                                       &ChainNewton::find_columns<3>,
                                       &ChainNewton::find_columns<4>};
  const std::size_t width = ring_.width, n = ring_.n_rows;
  std::copy_n(f_, dim(), base_f_.data());
  slack_.setZero();
  if (width * n > dim()) {  // an empty place has a row of the identity
    std::fill(ring_.planes, ring_.vector(0), 0.0);
    for (std::size_t k = 0; k < width; ++k) std::fill_n(ring_.entry(0, k, k), n, 1.0);
  }
  for (std::size_t colour = 0; colour < (n % 3 ? 4 : 3); ++colour)
    for (std::size_t k = 0; k < width; ++k) (this->*kByWidth[width - 1])(drift, h, colour, k);
  std::copy_n(base_f_.data(), dim(), f_);
}

void ChainNewton::learn_links(const Drift& drift) {
  const std::size_t size = ring_.width * ring_.width;
  const auto find = [&] {
    drift();
    whole(work_).setConstant(kLongNudge);
    differentiate(drift, 1);
    const auto planes =
        Eigen::ArrayXXd::Map(ring_.planes, ring_.stride, 3 * size).topRows(ring_.n_rows);
    return (Eigen::ArrayXXd(ring_.n_rows, 2 * size) << planes.leftCols(size),
            planes.rightCols(size))
        .finished();
  };
  if (!layout_.is_in_line) return;
  Eigen::ArrayXXd links = find();
  whole(y_).reverseInPlace();
  if (links.isApprox(find(), kSameLinks)) links_ = std::move(links);
}

// At r. With the links known, a field can be nudged at all its sites at once.
void ChainNewton::differentiate_own(const Drift& drift, double h, double nudge) {
  const std::size_t width = ring_.width, n = ring_.n_rows;
  const auto field = [=](auto* values, std::size_t k = 0) {
    return Eigen::ArrayXd::Map(values + k * n, n);
  };
  std::copy_n(f_, dim(), base_f_.data());
  slack_.setZero();
  for (std::size_t k = 0; k < width; ++k) {
    const auto r = field(r_, k);
    field(y_, k) = r + nudge;
    drift();
    field(y_, k) = r;
    for (std::size_t i = 0; i < width; ++i) {
      const auto left = field(ring_.entry(-1, i, k)) = h * links_.col(i * width + k);
      const auto right = field(ring_.entry(1, i, k)) = h * links_.col((width + i) * width + k);
      auto own = field(ring_.entry(0, i, k)), slack = field(slack_.data(), i);
      own = h / nudge * (field(base_f_.data(), i) - field(f_, i)) - left - right + double(i == k);
      slack += ((own - double(i == k)) * r).abs();
      slack.segment(1, n - 2) += (left.segment(1, n - 2) * r.head(n - 2)).abs() +
                                 (right.segment(1, n - 2) * r.tail(n - 2)).abs();
    }
  }
  std::copy_n(base_f_.data(), dim(), f_);
}

bool ChainNewton::factorise(const Drift& drift, double h, const double* nudges) {
  std::copy_n(nudges, dim(), work_);
  differentiate(drift, h);
  return kernels().factorise_ring(ring_);
}

void ChainNewton::solve(double* vector) {
  const auto exchange = [&, n = ring_.n_rows](bool back) {
    for (std::size_t k = 0; vector != ring_.vector(0) && k < ring_.width; ++k) {
      double *const plane = ring_.vector(k), *const field = vector + k * n;
      if (layout_.is_in_line) std::copy_n(back ? plane : field, n, back ? field : plane);
      for (std::size_t j = 0; !layout_.is_in_line && j < n; ++j) {
        const auto place = layout_.places[k * n + j];
        if (!back) plane[j] = place < 0 ? 0 : vector[place];
        if (back && place >= 0) vector[place] = plane[j];
      }
    }
  };
  exchange(false);
  kernels().solve_ring(ring_);
  exchange(true);
}

bool ChainNewton::converge(const Drift& drift, double h, double nudge, double usual, double floor) {
  const auto measure = [&] {
    return kernels().residual(y_, r_, f_, slack_.data(), h, floor, kTolerance, dim(), work_);
  };
  const auto attempt = [&](bool by_links) {
    std::copy_n(r_, dim(), y_);
    drift();
    double error = 0, last = 0;
    for (int step = 0; step < kMostSteps; ++step) {
      if (step == 0 || error > kStale * last) {
        if (step == 0 && by_links) {
          differentiate_own(drift, h, 2 * nudge * usual);
        } else {
          whole(work_) = nudge * (whole(y_).abs() + usual);
          differentiate(drift, h);
        }
        if (kernels().factorise_ring(ring_)) return false;
        // Where the chain is very stiff, the promised bound would hide the slow modes.
        slack_ = slack_.min(4 * usual + 0.02 * slack_);
        error = measure();
      }
      solve(work_);
      whole(y_) -= whole(work_);
      drift();
      last = std::exchange(error, measure());
      if (!(0 < error && error < last / 2)) break;
    }
    return error == 0;
  };
  return (links_.size() && attempt(true)) || attempt(false);
}

}  // namespace levysde
