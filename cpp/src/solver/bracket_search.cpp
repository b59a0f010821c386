// Runs the brackets of all hard lanes side by side, so that each evaluation serves them all.
#include <algorithm>

#include "levysde/interrupt.hpp"
#include "levysde/lanes.hpp"
#include "levysde/solver/bracket.hpp"
#include "levysde/solver/safe_solver.hpp"

namespace levysde {
namespace {

class BracketSearch final : public SafeSolver {
 public:
  BracketSearch(const ImplicitEquation& equation, TimeColumns& columns)
      : residual_(equation.residual, &columns),
        slope_({equation.matrix[0].value}, &columns),
        low_(equation.domain.low[0]),
        high_(equation.domain.high[0]) {
    for (const auto& rows : {std::vector{Row{Input::state, 0}}, residual_.program().inputs(),
                             slope_.program().inputs()})
      rows_.add(rows);
  }

  std::unique_ptr<SafeSolver> clone(std::size_t max_lanes) const override {
    auto copy = std::make_unique<BracketSearch>(*this);
    copy->open_.reserve(max_lanes);
    copy->lanes_.resize(max_lanes);
    return copy;
  }

  void solve(const Frame& frame, Verdict* verdicts, std::size_t count, double* scratch) override {
    const double* r = frame[Input::work];
    open_.clear();
    for (Verdict* verdict = verdicts; verdict != verdicts + count; ++verdict) {
      open_.push_back(
          {verdict, {r[verdict->lane], frame[Input::previous][verdict->lane], low_, high_}});
    }
    const double* slopes = evaluate(slope_, frame, scratch);
    for (std::size_t i = 0; i < count; ++i) verdicts[i].several_roots = slopes[i] <= 0;

    while (!open_.empty()) {
      check_interrupt();
      const double* values = evaluate(residual_, frame, scratch);
      std::size_t kept = 0;
      for (std::size_t i = 0; i < open_.size(); ++i) {
        auto& [verdict, bracket] = open_[i];
        bracket.take(values[i]);
        if (bracket.finished()) {
          verdict->status = bracket.status();
          verdict->several_roots |= bracket.saw_descent();
          frame[Row{Input::state, 0}][verdict->lane] = bracket.point();
        } else if (kept++ != i) {
          open_[kept - 1] = open_[i];
        }
      }
      open_.erase(open_.begin() + kept, open_.end());
    }
  }

  Needs needs() const override {
    return (residual_.needs() | slope_.needs()).plus_rows(1 + rows_.size());
  }

 private:
  struct Search {
    Verdict* verdict;
    Bracket bracket;
  };

  const double* evaluate(const Tape& tape, const Frame& frame, double* scratch) {
    Scratch room{scratch, frame.stride};
    double* const values = room.take(1);
    for (std::size_t i = 0; i < open_.size(); ++i) lanes_[i] = open_[i].verdict->lane;
    const Frame narrow =
        rows_.gather(frame, lanes_.data(), open_.size(), frame.stride, room.take(rows_.size()));
    for (std::size_t i = 0; i < open_.size(); ++i)
      narrow[Row{Input::state, 0}][i] = open_[i].bracket.point();
    tape.run(narrow, values, room.rest);
    return values;
  }

  Tape residual_;
  Tape slope_;
  RowSet rows_;
  double low_, high_;
  std::vector<Search> open_;
  std::vector<std::uint32_t> lanes_;
};

}  // namespace

std::unique_ptr<SafeSolver> bracket_search(const ImplicitEquation& equation, TimeColumns& columns) {
  return std::make_unique<BracketSearch>(equation, columns);
}

}  // namespace levysde
