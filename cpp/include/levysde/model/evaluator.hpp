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
  // Fills a row of `count` outputs for each formula.
  void run(const std::vector<Values>& leaves, std::size_t count, double* outputs) const;

 private:
  static constexpr std::size_t kUnread = -1;

  Tape tape_;
  std::array<std::size_t, kInputKinds + 1> first_rows_{};  // row 0 is the time
  std::vector<std::size_t> rows_;                          // of each leaf
};

}  // namespace levysde
