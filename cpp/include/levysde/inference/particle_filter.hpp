// The bootstrap particle filter: advance the paths, weigh them by an observation, and resample.
#pragma once

#include "levysde/engine/run.hpp"
#include "levysde/inference/particle_noise.hpp"
#include "levysde/model/evaluator.hpp"

namespace levysde {

// Some steps of one run, on the way to a row of the record. Uneven times need several step sizes,
// and so several runs, which hand the particles on.
struct Leg {
  std::size_t row, run;
  std::uint64_t steps;
  double start;
  Aim aim;
};

// The arrays belong to the caller, and have an entry or a row for each observation.
struct FilterRows {
  std::size_t count;
  const double* values;  // what the formulae read beside the state and the previous state
  double* summaries;     // see `Summary`, and then the means and the variances
};

class ParticleFilter {
 public:
  // The last three are of the aimed jump that suits the observation best, if there was any.
  enum Summary {
    kLogLikelihood,
    kEffectiveSize,
    kLostWeight,
    kBestDensity,
    kBestColumn,
    kBestSize,
    kSummaries
  };

  // The first run has the particles. The formulae give the observation's log density and then the
  // state as it is reported. Their leaves are the state, the previous state and a row of values.
  // `jumps` has the runs' sources of dL, if any leg has an aim. Without a seed, none are resampled.
  ParticleFilter(std::vector<Run*> runs, std::vector<AimedJumps*> jumps, std::vector<Leg> legs,
                 const Evaluator& formulae, FilterRows rows, std::optional<std::uint64_t> seed,
                 std::size_t threads);

  // Goes on until `last` rows are done, or one is that lost particles or has no likelihood.
  void advance(std::size_t last);

  std::size_t row() const { return row_; }
  std::size_t size() const { return size_; }
  // (row, particle), with `stride` between rows. These five describe the last row done.
  const double* states() const { return states_.data(); }
  const double* log_weights() const { return log_weights_.data(); }  // up to a constant
  const double* log_priors() const { return log_priors_.data(); }    // without the observation
  const std::vector<std::int64_t>& parents() const { return parents_; }
  bool resampled() const { return resampled_; }
  std::size_t stride() const { return stride_; }
  std::size_t n_rows() const { return runs_[0]->n_rows(); }
  // An estimate for the log-likelihood so far.
  double variance() const { return variance_ + spread_of_weights(); }

 private:
  double* summary() const { return rows_.summaries + row_ * (kSummaries + 2 * dim_); }
  void move();
  void weigh(std::size_t thread, std::size_t chunk);
  void summarise();
  void note_best_jump(const AimedJumps& source);
  void resample();
  void favour_the_unlikely();
  double spread_of_weights() const;

  std::vector<Run*> runs_;
  std::vector<AimedJumps*> jumps_;
  std::vector<Leg> legs_;
  const Evaluator& formulae_;
  FilterRows rows_;
  bool resamples_;
  std::mt19937_64 bits_;
  std::size_t size_, dim_, chunk_, stride_, threads_;
  std::size_t row_ = 0, leg_ = 0, holder_ = 0;
  std::size_t in_doubt_until_ = 0;  // the last row that may yet confirm or refute a jump
  bool resampled_ = false, crowded_ = false, failures_ = false;
  double log_total_;  // of the weights
  Aligned<double> states_, previous_, log_priors_, log_weights_, weights_, scratch_;
  std::vector<std::size_t> rows_in_scratch_;  // whose values each thread has there
  std::vector<Evaluator::Values> leaves_;
  std::vector<std::int64_t> parents_;
  std::vector<WeightSums> sums_;  // of each chunk
  std::vector<double> lost_;
  std::vector<double> shares_;  // what turns a chunk's weights into shares of the whole
  std::vector<std::array<double, 2>> moments_;  // of each chunk and component
  std::vector<std::size_t> families_;           // where each family of descendants ends
  double variance_ = 0;
};

}  // namespace levysde
