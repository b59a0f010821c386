// Fits a QuantileTable, and halves each cell until it passes its check.
#include <Eigen/LU>
#include <algorithm>
#include <cmath>

#include "levysde/lanes.hpp"
#include "levysde/noise/quantile_table.hpp"

namespace levysde {
namespace {

using Row = QuantileTable::Row;
using Vector8 = Eigen::Matrix<double, 8, 1>;

// Chebyshev points: the 8 odd ones are fitted, and the error peaks at the 9 even ones.
constexpr int kPoints = 17;
constexpr int kFewestBits = 3, kMostBits = 7;
constexpr std::size_t kMostRows = 1 << 17;
constexpr double kTolerance = kTableError / 4;  // the rest is left to the quantiles themselves
constexpr double kTailTolerance = 1e-4;

struct Nodes {
  std::array<double, kPoints> t;
  Eigen::PartialPivLU<Eigen::Matrix<double, 8, 8>> vandermonde;

  Nodes() {
    for (int j = 0; j < kPoints; ++j) t[j] = -0.5 * std::cos(kPi * j / (kPoints - 1));
    Eigen::Matrix<double, 8, 8> powers;
    for (int j = 0; j < 8; ++j) {
      for (int k = 0; k < 8; ++k) powers(j, k) = std::pow(t[2 * j + 1], k);
    }
    vandermonde.compute(powers);
  }
};

struct Cell {
  std::size_t row;
  double middle, width;  // in tail probability
};

double value_at(const Row& row, double t) {
  double value = 0;
  for (int k = 7; k >= 0; --k) value = value * t + row.c[k];
  return value;
}

bool is_halved(const Row& row) { return std::isnan(row.c[0]); }

// Fits the quantiles x at the cell's points, and says whether the fit is good enough.
bool fit(const Nodes& nodes, const Cell& cell, const double* x, bool keep_sign, Row& row) {
  const double allowed = std::min(kTolerance, kTailTolerance * std::max(cell.middle, 1e-12));
  const double centre = x[kPoints / 2];
  Vector8 values;
  for (int j = 0; j < 8; ++j) values[j] = x[2 * j + 1] - centre;
  Vector8::Map(row.c.data()) = nodes.vandermonde.solve(values);
  row.c[0] += centre;
  // This much keeps the sign of the draws, so that a subordinator never steps down.
  const double first = x[0], last = x[kPoints - 1];
  double sign_room = kInfinity;
  if (keep_sign && (first == 0 || last == 0)) {
    sign_room = 0x1p-30 * std::abs(first - last);
  } else if (keep_sign && (first < 0) == (last < 0)) {
    sign_room = 0.01 * std::min(std::abs(first), std::abs(last));
  }
  bool good = true;
  for (int j = 0; j < kPoints && good; j += 2) {
    double slope = kInfinity;  // the gentler one beside the point turns probability into distance
    for (const int k : {j - 1, j + 1}) {
      if (k < 0 || k == kPoints) continue;
      slope = std::min(slope, std::abs((x[k] - x[j]) / (nodes.t[k] - nodes.t[j])));
    }
    const double room = slope * (allowed / cell.width) + 0x1p-50 * std::abs(x[j]);
    good = std::abs(value_at(row, nodes.t[j]) - x[j]) <= std::min(room, sign_room);
  }
  if (good) return true;
  // Across a kink or a gap no polynomial fits, but any value from a narrow enough cell will do.
  row = Row{{centre}};
  return cell.width <= allowed;
}

// One side as a forest: a root for each coarsest cell, and then the halves.
std::vector<Row> fit_side(const TailQuantiles& quantiles, bool upper, bool keep_sign) {
  static const Nodes nodes;
  std::vector<Cell> cells;
  for (int octave = 0; octave < QuantileTable::kOctaves; ++octave) {
    const double width = std::ldexp(1.0, octave - QuantileTable::kOctaves - 1 - kFewestBits);
    for (int i = 1 << kFewestBits; i < 2 << kFewestBits; ++i) {
      cells.push_back({cells.size(), (i + 0.5) * width, width});
    }
  }
  std::vector<Row> rows(cells.size());
  while (!cells.empty()) {
    std::vector<double> p;
    for (const Cell& cell : cells) {
      for (const double t : nodes.t) p.push_back(cell.middle + t * cell.width);
    }
    const std::vector<double> x = quantiles(upper, p);
    const auto fits = [](double value) { return std::abs(value) < 1e300; };
    if (x.size() != p.size() || !std::all_of(x.begin(), x.end(), fits)) {
      throw Refusal("its far quantiles are not finite");
    }
    std::vector<Cell> halves;
    for (std::size_t i = 0; i < cells.size(); ++i) {
      const Cell& cell = cells[i];
      if (fit(nodes, cell, &x[i * kPoints], keep_sign, rows[cell.row])) continue;
      rows[cell.row] = Row{{kNaN, static_cast<double>(rows.size())}};
      for (const double side : {-0.25, 0.25}) {
        halves.push_back({rows.size(), cell.middle + side * cell.width, cell.width / 2});
        rows.emplace_back();
      }
    }
    if (rows.size() > kMostRows) throw Refusal("its quantile function is too rough to tabulate");
    cells = std::move(halves);
  }
  return rows;
}

// The same function on one half of the cell.
Row half_of(const std::vector<Row>& forest, const Row& row, bool second) {
  if (is_halved(row)) return forest[static_cast<std::size_t>(row.c[1]) + second];
  Row half = row;
  const double centre = second ? 0.25 : -0.25;
  for (int k = 0; k < 7; ++k) {
    for (int j = 6; j >= k; --j) half.c[j] += centre * half.c[j + 1];
  }
  for (int k = 0; k < 8; ++k) half.c[k] /= 1 << k;
  return half;
}

// The chance that a draw on this side meets a halved cell, and leaves the vector code.
double slow_share(const std::vector<Row>& cells, int bits) {
  double share = 0;
  for (std::size_t i = 0; i < cells.size(); ++i) {
    const int octave = static_cast<int>(i >> bits);
    if (is_halved(cells[i])) share += std::ldexp(1.0, octave - QuantileTable::kOctaves - bits);
  }
  return share;
}

}  // namespace

QuantileTable::QuantileTable(const TailQuantiles& quantiles, bool symmetric)
    : cell_bits_(kFewestBits) {
  std::array<std::vector<Row>, 2> forests, cells;
  // Beside a median that is 0 up to rounding, keeping the sign would take endless halving.
  const bool keep_sign =
      !symmetric && (quantiles(false, {0.25}).at(0) >= 0 || quantiles(true, {0.25}).at(0) <= 0);
  forests[1] = fit_side(quantiles, true, keep_sign);
  forests[0] = symmetric ? forests[1] : fit_side(quantiles, false, keep_sign);
  if (symmetric) {
    for (Row& row : forests[0]) {
      if (!is_halved(row)) Vector8::Map(row.c.data()) *= -1;
    }
  }
  for (const int side : {0, 1}) {
    cells[side].assign(forests[side].begin(), forests[side].begin() + (kOctaves << kFewestBits));
  }
  // Finer cells cost cache, so they are used only while too many draws would be slow.
  while (cell_bits_ < kMostBits &&
         slow_share(cells[0], cell_bits_) + slow_share(cells[1], cell_bits_) > 0.01) {
    for (const int side : {0, 1}) {
      std::vector<Row> finer;
      for (const Row& row : cells[side]) {
        for (const bool second : {false, true})
          finer.push_back(half_of(forests[side], row, second));
      }
      cells[side] = std::move(finer);
    }
    ++cell_bits_;
  }
  for (std::size_t i = 0; i < cells[0].size(); ++i) {
    for (const int side : {0, 1}) rows_.push_back(cells[side][i]);
  }
  // Halves join in pairs, on the side of the cell that they belong to.
  std::vector<int> sides(rows_.size());
  for (std::size_t i = 0; i < rows_.size(); ++i) {
    if (i < 2 * cells[0].size()) sides[i] = i % 2;
    if (!is_halved(rows_[i])) continue;
    const int side = sides[i];
    const auto first = forests[side].begin() + static_cast<std::ptrdiff_t>(rows_[i].c[1]);
    rows_[i].c[1] = static_cast<double>(rows_.size());
    rows_.insert(rows_.end(), first, first + 2);
    sides.insert(sides.end(), 2, side);
  }
}

}  // namespace levysde
