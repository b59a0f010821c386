#include "levysde/engine/weighted_ensemble.hpp"

#include <cmath>
#include <cstring>
#include <numeric>

#include <Eigen/Core>

namespace levysde {
namespace {

constexpr double kShortestRound = 2, kLongestRound = 1024, kFewestRounds = 64;
constexpr double kMoving = 0.35;  // of the paths should change their rarity fourfold in a round
constexpr double kForcedShare = 0.25;  // of the paths get a large jump in a round
constexpr double kMostForced = 0.04;   // in a step
constexpr double kExploring = 0.3;     // of a bin's paths, for a score that explores
constexpr double kBulk = 0.4;          // of the paths wait in the bulk for a large jump
constexpr double kNothing = 1e-250, kNegligibleRest = 1e-3;
constexpr int kCellBits = 6;  // cells in an octave of a score's distance from the bulk
constexpr std::int64_t kCells = 24 << kCellBits;
constexpr std::size_t kMostSnapshots = 256, kSnapshotValues = 2 << 20, kPathsInABin = 4;

auto lanes_of(double* values, std::size_t count) {
  return Eigen::ArrayXd::Map(values, static_cast<Eigen::Index>(count));
}

std::int64_t leading_bits(double positive, int mantissa_bits) {
  std::int64_t bits;
  std::memcpy(&bits, &positive, sizeof bits);
  return bits >> (52 - mantissa_bits);
}

}  // namespace

WeightedEnsemble::WeightedEnsemble(Run& run, Rows rows, std::vector<Score> scores,
                                   std::shared_ptr<LargeJumps> jumps, std::uint64_t seed,
                                   std::size_t n_kept, std::uint64_t last)
    : run_(run),
      rows_(rows),
      scores_(std::move(scores)),
      jumps_(std::move(jumps)),
      bits_(seed),
      last_(last),
      n_(run.n_paths()),
      length_(2 * kShortestRound),
      values_(n_ * run.n_rows()),
      rarities_(n_),
      cells_(kCells + 1),
      cell_of_(n_),
      bin_of_(n_),
      score_of_(n_),
      octaves_(n_),
      octaves_before_(n_),
      kept_(n_kept) {}

bool WeightedEnsemble::advance(std::uint64_t target) {
  for (run_.advance(run_.step()); rounds_.empty() || run_.step() < target;) {
    if (!rounds_.empty()) {
      // Increments come in pairs of steps.
      const double steps = 2 * std::round(length_ / 2);
      if (jumps_) jumps_->set_share(std::min(kForcedShare / steps, kMostForced));
      run_.advance(std::min(run_.step() + static_cast<std::uint64_t>(steps), last_));
    }
    if (!take_stock() || run_.step() == last_) return true;
    resample();
  }
  return false;
}

bool WeightedEnsemble::take_stock() {
  run_.copy_states({values_.data(), {n_, 1, run_.n_rows()}, {1, 0, std::ptrdiff_t(n_)}});
  double* const weights = row(rows_.weight);
  double lost = 0;
  for (std::size_t path = 0; run_.n_live() < n_ && path < n_; ++path) {
    if (row(0)[path] == row(0)[path]) continue;
    const Outcomes& outcomes = run_.outcomes();
    const double* const was = &outcomes.last_state[path * run_.n_rows()];
    // The rules may have taken a state of NaN for one that has left.
    const double weight = was[rows_.weight] + was[rows_.escaped] + was[rows_.stopped];
    for (const std::size_t k : {rows_.weight, rows_.escaped, rows_.stopped, rows_.lived})
      row(k)[path] = 0;
    if (!(weight > 0)) continue;
    lost += weight, ++failure_.count;
    if (weight <= heaviest_failure_) continue;
    heaviest_failure_ = weight;
    failure_.status = outcomes.status[path], failure_.step = outcomes.failed_step[path];
    failure_.state.assign(was, was + run_.dim());
  }
  const auto sum = [&](std::size_t k) { return lanes_of(row(k), n_).sum(); };
  const double live = sum(rows_.weight), escaped = sum(rows_.escaped);
  // The factors of large jumps would let the whole weight wander.
  const double whole = live + escaped + sum(rows_.stopped) + lost;
  const double scale = whole > 0 ? remaining_ / whole : 0;
  lanes_of(weights, n_) *= scale;
  remaining_ = scale * live, escaped_ += scale * escaped, failure_.weight += scale * lost;
  recent_ += (scale * escaped - recent_) / 8;
  rounds_.push_back({static_cast<double>(run_.step()), scale * escaped,
                     rounds_.empty() ? 0 : scale * sum(rows_.lived), remaining_});
  if (escaped > 0) keep_escapes(scale * escaped);
  return remaining_ > std::max(kNothing, kNegligibleRest * escaped_);
}

// Each place holds one of all escapes so far, drawn by weight.
void WeightedEnsemble::keep_escapes(double escaped) {
  for (std::vector<double>& path : kept_) {
    if (uniform() * escaped_ > escaped) continue;
    std::partial_sum(row(rows_.escaped), row(rows_.escaped) + n_, rarities_.begin());
    auto at = static_cast<std::size_t>(
        std::lower_bound(rarities_.begin(), rarities_.end(), uniform() * rarities_.back()) -
        rarities_.begin());
    path.clear();
    for (std::size_t i = 0; i <= run_.dim(); ++i) path.push_back(row(rows_.exit + i)[at]);
    for (const Snapshot& snapshot : snapshots_) {
      at = static_cast<std::size_t>(snapshot.parents[at]);
      path.push_back(static_cast<double>(snapshot.step));
      for (std::size_t i = 0; i < run_.dim(); ++i) path.push_back(snapshot.states[i * n_ + at]);
    }
  }
}

// Lowers each path's rarity to the weight at or beyond it in this score, if that is less.
void WeightedEnsemble::find_rarities(const Score& score, std::size_t index, double floor) {
  const double *const weights = row(rows_.weight), *const values = row(score.row);
  const double heavy = lanes_of(row(rows_.weight), n_).maxCoeff() / 2;
  double bulk = kInfinity, top = -kInfinity;
  for (std::size_t path = 0; path < n_; ++path) {
    const double value = score.sign * values[path];
    bulk = std::min(bulk, weights[path] >= heavy ? value : kInfinity);
    top = std::max(top, weights[path] > 0 && value < kInfinity ? value : -kInfinity);
  }
  if (!(top > bulk)) return;
  const std::int64_t highest = leading_bits(top - bulk, kCellBits);
  std::fill(cells_.begin(), cells_.end(), 0.0);
  std::int64_t deepest = 0;
  for (std::size_t path = 0; path < n_; ++path) {
    const double distance = std::max(0.0, score.sign * values[path] - bulk);  // 0 for NaN
    const auto cell =
        std::clamp<std::int64_t>(highest - leading_bits(distance, kCellBits), 0, kCells);
    cells_[cell_of_[path] = static_cast<std::uint32_t>(cell)] += weights[path];
    deepest = std::max(deepest, cell < kCells ? cell : 0);
  }
  std::partial_sum(cells_.begin(), cells_.begin() + deepest + 1, cells_.begin());
  cells_[kCells] = remaining_;
  for (std::size_t path = 0; path < n_; ++path) {
    const double rarity = cells_[cell_of_[path]] + floor;
    const bool rarer = rarity < rarities_[path] * (score.explores ? 0.5 : 1);
    rarities_[path] = rarer ? rarity : rarities_[path];
    score_of_[path] = rarer ? static_cast<std::uint32_t>(index) : score_of_[path];
  }
}

void WeightedEnsemble::resample() {
  double* const weights = row(rows_.weight);
  // What is rarer than a round's escapes needs no more paths than they do.
  const double floor = std::max({kNothing, recent_, 0.01 * escaped_ / double(rounds_.size())});
  std::fill(rarities_.begin(), rarities_.end(), remaining_);
  std::fill(score_of_.begin(), score_of_.end(), 0);
  const auto rarest = [&] {
    double least = remaining_;
    for (std::size_t path = 0; path < n_; ++path)
      least = std::min(least, weights[path] > 0 ? rarities_[path] : least);
    return least;
  };
  double explored = floor;
  for (std::size_t k = 0; k < scores_.size(); ++k) {
    if (k > 0 && scores_[k].explores && !scores_[k - 1].explores) explored = rarest();
    find_rarities(scores_[k], k, scores_[k].explores ? explored : floor);
  }

  int deepest = 0;
  std::size_t moved = 0, watched = 1;
  for (std::size_t path = 0; path < n_; ++path) {
    const bool lives = weights[path] > 0;
    const auto octave = leading_bits(remaining_, 0) - leading_bits(rarities_[path], 0);
    octaves_[path] = lives ? static_cast<int>(octave) : 0;
    deepest = std::max(deepest, octaves_[path]);
    watched += lives;
    moved += lives & (std::abs(octaves_[path] - octaves_before_[path]) >= 2);
  }
  const double longest = std::min(kLongestRound, static_cast<double>(last_) / kFewestRounds);
  const double moving = static_cast<double>(moved) / static_cast<double>(watched);
  length_ = std::max(std::min(length_ * (1 + (kMoving - moving) / 2), longest), kShortestRound);

  // Bins are an octave wide, unless they would be too many to fill.
  const std::size_t most = std::max<std::size_t>(n_ / (kPathsInABin * scores_.size()), 2);
  int shift = 0;
  while (static_cast<std::size_t>(deepest >> shift) >= most) ++shift;
  const std::size_t depth = static_cast<std::size_t>(deepest >> shift) + 1;
  bins_.assign(depth * scores_.size(), {});
  for (std::size_t path = 0; path < n_; ++path) {
    const auto level = static_cast<std::size_t>(octaves_[path] >> shift);
    bin_of_[path] = static_cast<std::uint32_t>(level == 0 ? 0 : score_of_[path] * depth + level);
    bins_[bin_of_[path]].weight += weights[path];
  }
  double shares = 0, spare = static_cast<double>(n_);
  for (std::size_t k = 0; k < bins_.size(); ++k) {
    if (bins_[k].weight == 0) continue;
    shares += bins_[k].share = k > 0 && scores_[k / depth].explores ? kExploring : 1;
    --spare;
  }
  if (jumps_ && bins_[0].weight > 0) {
    const double more = shares * kBulk / (1 - kBulk);
    bins_[0].share += more, shares += more;
  }
  double given = 0;
  for (Bin& bin : bins_) {
    if (bin.weight == 0) continue;
    const double before = std::round(given), now = std::round(given += spare * bin.share / shares);
    bin.per_weight = (1 + now - before) / bin.weight;
    bin.each = 1 / bin.per_weight, bin.progress = uniform();
  }

  Snapshot snapshot;
  const std::size_t room = kept_.empty() ? 1 : kSnapshotValues / (n_ * run_.dim()) + 8;
  if (snapshots_.size() >= std::min(room, kMostSnapshots))
    snapshot = std::move(snapshots_.back()), snapshots_.pop_back();
  snapshot.step = run_.step();
  if (!kept_.empty()) snapshot.states.assign(row(0), row(0) + n_ * run_.dim());
  // Systematic resampling within each bin. A path's copies share the weight that is in its row.
  std::vector<std::int64_t>& parents = snapshot.parents;
  parents.assign(n_ + 1, 0);
  std::size_t filled = 0;
  for (std::size_t path = 0; path < n_; ++path) {
    Bin& bin = bins_[bin_of_[path]];
    const auto before = static_cast<std::int64_t>(bin.progress);
    bin.progress += weights[path] * bin.per_weight;
    const auto copies = static_cast<std::int64_t>(bin.progress) - before;
    weights[path] = bin.each;
    // Marks where its copies begin, which a later path undoes if there are none.
    parents[filled] = static_cast<std::int64_t>(path);
    filled = std::min(filled + static_cast<std::size_t>(copies), n_);
  }
  parents[filled] = 0;
  std::int64_t parent = 0;
  for (std::size_t k = 0; k < n_; ++k) {
    parents[k] = parent = std::max(parent, parents[k]);
    octaves_before_[k] = octaves_[static_cast<std::size_t>(parent)];
  }
  for (const std::size_t k : {rows_.escaped, rows_.stopped, rows_.lived})
    std::fill_n(row(k), n_, 0.0);
  run_.adopt({values_.data(), {n_, 1, run_.n_rows()}, {1, 0, std::ptrdiff_t(n_)}}, parents.data());
  snapshots_.push_front(std::move(snapshot));
}

}  // namespace levysde
