// The two halves of a table look-up. Both are constant between jumps, so their slopes are zero.
#pragma once

#include "levysde/model/external.hpp"

namespace levysde {

// x -> how many of the sorted breaks are below x, or with `right`, at most x. NaN gives NaN.
class Search final : public External {
 public:
  Search(std::vector<double> breaks, bool right);

  void operator()(const CallRows& rows) const override;
  bool accepts(std::size_t n_arguments, std::size_t n_results) const override {
    return n_arguments == 1 && n_results == 1;
  }
  std::optional<SparseMatrix> slopes(const Exprs&, const Exprs&) const override {
    return SparseMatrix{};
  }

  const std::vector<double>& breaks() const { return breaks_; }
  bool right() const { return right_; }

 private:
  Breaks view() const { return {breaks_.data(), breaks_.size(), per_unit_}; }

  std::vector<double> breaks_;
  bool right_;
  double per_unit_ = 0;
};

// i -> row floor(i) of a constant table, or NaNs if there is no such row.
class Take final : public External {
 public:
  Take(std::vector<double> values, std::size_t width);  // row after row

  void operator()(const CallRows& rows) const override;
  bool accepts(std::size_t n_arguments, std::size_t n_results) const override {
    return n_arguments == 1 && n_results == width_;
  }
  std::optional<SparseMatrix> slopes(const Exprs&, const Exprs&) const override {
    return SparseMatrix{};
  }

  const double* values() const { return values_.data(); }
  std::size_t height() const { return height_; }
  std::size_t width() const { return width_; }

 private:
  std::vector<double> values_;  // with a last row of NaNs
  std::size_t width_;
  std::size_t height_;
};

}  // namespace levysde
