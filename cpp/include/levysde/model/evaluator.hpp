// Formulae that are written to a tape once, and then run with other values for their leaves.
#pragma once

#include "levysde/model/tape.hpp"

namespace levysde {

class Evaluator {
 public:
  // One value for each point, or one that they all share.
  struct Values {
    const double* data;
    bool shared;
  };

  // `leaves` are inputs or the time, and must include all that the formulae read.
  Evaluator(const Exprs& formulae, const Exprs& leaves);

  std::size_t n_leaves() const { return rows_.size(); }
  std::size_t n_outputs() const { return tape_.program().outputs.size(); }
  bool reads(std::size_t leaf) const { return rows_[leaf] != kUnread; }
  bool calls_back() const { return tape_.needs().callback; }
  // Fills a row of `count` outputs for each formula but the last `n_sums`, which are added up.
  void run(const std::vector<Values>& leaves, std::size_t count, double* outputs,
           std::size_t n_sums = 0, double* sums = nullptr) const;
  // The same for up to `stride` points from `first`, in scratch of the caller's, and returns the
  // outputs' rows there. Shared values stay in it, and are written only if `is_new`.
  double* run_part(const std::vector<Values>& leaves, std::size_t first, std::size_t count,
                   std::size_t stride, double* scratch, bool is_new) const;
  std::size_t scratch_rows() const { return first_rows_.back() + n_outputs() + tape_.needs().rows; }

 private:
  static constexpr std::size_t kUnread = -1;

  Tape tape_;
  std::array<std::size_t, kInputKinds + 1> first_rows_{};  // row 0 is the time
  std::vector<std::size_t> rows_;                          // of each leaf
};

}  // namespace levysde
