// Huber and Kim's weighted ensemble. Every few steps the paths are sorted into bins, and each bin
// is resampled to about as many paths, with its weight kept. A bin is a range of the weight that
// lies beyond a path in some score, so the scores' units don't matter, and the bins follow the
// paths.
#pragma once

#include <deque>

#include "levysde/engine/large_jumps.hpp"
#include "levysde/engine/run.hpp"

namespace levysde {

class WeightedEnsemble {
 public:
  // A row of the paths, times a sign. One that only `explores` gets fewer paths, and no rarer ones.
  struct Score {
    std::size_t row;
    double sign;
    bool explores;
  };
  // The rows that the run's rules keep. The three totals start from 0 in each round.
  struct Rows {
    std::size_t weight, escaped, stopped, lived;
    std::size_t exit;  // the time of escape, and then the state
  };
  struct Round {
    double step, escaped, lived, remaining;  // as shares of the whole weight
  };
  struct Failure {
    double weight = 0, count = 0;
    Status status = Status::ok;  // of the heaviest
    std::uint64_t step = 0;
    std::vector<double> state;
  };

  // The run has one level and one thread. `jumps` is its source of dL, if that is not null.
  WeightedEnsemble(Run& run, Rows rows, std::vector<Score> scores,
                   std::shared_ptr<LargeJumps> jumps, std::uint64_t seed, std::size_t n_kept,
                   std::uint64_t last);

  // Takes whole rounds until the run is at `target` or beyond. Returns whether it is over: at
  // `last`, or with so little weight left that it can't add to what has escaped.
  bool advance(std::uint64_t target);

  const std::vector<Round>& rounds() const { return rounds_; }
  const Failure& failure() const { return failure_; }
  // Escapes drawn by weight, each as rows of the time and the state, from the latest backwards. The
  // times before the escape's own are grid points.
  const std::vector<std::vector<double>>& kept() const { return kept_; }

 private:
  struct Snapshot {
    std::uint64_t step;
    std::vector<double> states;
    std::vector<std::int64_t> parents;  // of the paths that went on from here
  };
  struct Bin {
    double weight = 0, share = 0, per_weight = 0, each = kInfinity, progress = 0;
  };

  double* row(std::size_t index) { return &values_[index * n_]; }
  double uniform() { return to_uniform(bits_()); }
  bool take_stock();
  void keep_escapes(double escaped);
  void find_rarities(const Score& score, std::size_t index, double floor);
  void resample();

  Run& run_;
  Rows rows_;
  std::vector<Score> scores_;
  std::shared_ptr<LargeJumps> jumps_;
  std::mt19937_64 bits_;
  std::uint64_t last_;
  std::size_t n_;
  double length_;  // of a round, in steps
  double remaining_ = 1, escaped_ = 0, recent_ = 0, heaviest_failure_ = 0;
  Aligned<double> values_;  // so that sums are taken in one order
  std::vector<double> rarities_, cells_;
  std::vector<std::uint32_t> cell_of_, bin_of_, score_of_;
  std::vector<int> octaves_, octaves_before_;
  std::vector<Bin> bins_;
  std::deque<Snapshot> snapshots_;
  std::vector<Round> rounds_;
  std::vector<std::vector<double>> kept_;
  Failure failure_;
};

}  // namespace levysde
