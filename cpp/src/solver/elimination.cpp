#include "levysde/solver/elimination.hpp"

#include <algorithm>
#include <numeric>
#include <set>

namespace levysde {
namespace {

// Beyond this, about a dense matrix of 40 rows, a native LU is as fast and needs no long tape.
constexpr std::size_t kMaxUpdates = 20'000;
constexpr std::size_t kUpdatesPerRow = 30;  // a band, or a chain with several fields
constexpr std::size_t kFewRows = 32;
constexpr std::size_t kLongChain = 64, kSegment = 8;

struct Pivot {
  std::size_t index;
  std::set<std::size_t> rows;  // that it updates
};
using Round = std::vector<Pivot>;  // none of which touches another

// Markowitz's rule: next, the pivots whose row and column update the fewest entries. Many are taken
// at once, so that a tape can run with its lanes along the sites. A chain is cut into segments that
// each lose their first site in a round: unlike halving it, that keeps each in its lane.
std::optional<std::vector<Round>> pivot_rounds(const SparseMatrix& matrix, std::size_t dim) {
  const std::size_t budget = kMaxUpdates + kUpdatesPerRow * dim;
  if (matrix.size() > budget) return std::nullopt;
  std::vector<std::set<std::size_t>> in_row(dim), in_column(dim);
  for (const Entry& entry : matrix) {
    if (entry.row == entry.column) continue;
    in_row[entry.row].insert(entry.column);
    in_column[entry.column].insert(entry.row);
  }
  const auto cost = [&](std::size_t k) { return in_row[k].size() * in_column[k].size(); };
  std::vector<std::size_t> left(dim), costs;
  std::iota(left.begin(), left.end(), 0);
  std::vector<Round> rounds;
  std::size_t segment = kSegment;
  for (std::size_t updates = 0; !left.empty();) {
    costs.resize(left.size());
    std::transform(left.begin(), left.end(), costs.begin(), cost);
    const auto dearest = costs.begin() + (dim > kFewRows ? left.size() / 4 : 0);
    std::nth_element(costs.begin(), dearest, costs.end());
    const std::size_t links = std::count(costs.begin(), costs.end(), 4);  // two neighbours each
    const bool is_chain =
        links + 2 >= left.size() && (left.size() >= kLongChain || segment < kSegment);
    const std::size_t spacing = is_chain ? segment : 1;
    segment = spacing > 2 ? spacing - 1 : kSegment;
    std::vector<bool> touched(dim);
    std::vector<std::size_t> waiting;
    Round& round = rounds.emplace_back();
    for (const std::size_t pivot : left) {
      const bool in_turn =
          dim > kFewRows ? (waiting.size() + round.size()) % spacing == 0 : round.empty();
      if (!in_turn || touched[pivot] || cost(pivot) > *dearest) {
        waiting.push_back(pivot);
        continue;
      }
      if ((updates += cost(pivot)) > budget) return std::nullopt;
      for (const std::size_t column : in_row[pivot]) {
        touched[column] = true;
        in_column[column].erase(pivot);
      }
      for (const std::size_t row : in_column[pivot]) {
        touched[row] = true;
        in_row[row].erase(pivot);
        for (const std::size_t column : in_row[pivot]) {
          if (row != column && in_row[row].insert(column).second) in_column[column].insert(row);
        }
      }
      round.push_back({pivot, std::move(in_column[pivot])});
    }
    left = std::move(waiting);
  }
  return rounds;
}

}  // namespace

std::optional<Exprs> eliminate(const SparseMatrix& matrix, Exprs right_side) {
  const auto rounds = pivot_rounds(matrix, right_side.size());
  if (!rounds) return std::nullopt;
  std::vector<std::map<std::size_t, Expr>> rows(right_side.size());
  for (const Entry& entry : matrix) rows[entry.row][entry.column] = entry.value;

  // A finished row holds its entries in the columns of later pivots, divided by its own.
  const Expr zero = right_side[0].graph->constant(0);
  Exprs& x = right_side;
  std::vector<std::size_t> rank(x.size());
  std::size_t n_taken = 0;
  for (const Round& round : *rounds) {
    for (const auto& [k, below] : round) {
      rank[k] = n_taken++;
      const Expr inverse = apply(Op::inverse_pivot, rows[k].extract(k).mapped());
      for (auto& entry : rows[k]) entry.second = entry.second * inverse;
      x[k] = x[k] * inverse;
      for (const std::size_t i : below) {
        const Expr factor = rows[i].extract(k).mapped();
        for (const auto& [column, entry] : rows[k]) {
          Expr& target = rows[i].try_emplace(column, zero).first->second;
          target = target - factor * entry;
        }
        x[i] = x[i] - factor * x[k];
      }
    }
  }
  for (auto round = rounds->rbegin(); round != rounds->rend(); ++round) {
    for (const Pivot& pivot : *round) {
      // In the order of elimination, which is alike for all the sites of a round.
      std::map<std::size_t, Expr> terms;
      for (const auto& [column, entry] : rows[pivot.index]) terms[rank[column]] = entry * x[column];
      for (const auto& term : terms) x[pivot.index] = x[pivot.index] - term.second;
    }
  }
  return right_side;
}

}  // namespace levysde
