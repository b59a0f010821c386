#include "levysde/solver/step.hpp"

#include <algorithm>

#include "levysde/solver/marcus_flow.hpp"
#include "levysde/solver/newton.hpp"

namespace levysde {

// A move is held back so that a solve can take it as its right-hand side, with no copy.
void Step::assign_state(const Exprs& targets) {
  const Pending pending =
      std::exchange(pending_, std::nullopt).value_or(Pending{equation.state(), at_end_});
  stages_.push_back({Update{targets, pending.state}, pending.at_end});
  unchecked_ = true;
}

void Step::flush() {
  if (pending_) assign_state(equation.state());
}

void Step::add(Update update) {
  flush();
  unchecked_ |= update.access != Update::Access::remember &&
                std::any_of(update.targets.begin(), update.targets.end(),
                            [](Expr target) { return target.node().reads(Input::state); });
  stages_.push_back({std::move(update), at_end_});
}

void Step::add_check(Check check) {
  check.before_flow = std::exchange(before_flow_, std::nullopt);
  stages_.push_back({std::move(check), at_end_});
  unchecked_ = false;
}

Exprs Step::work(std::size_t count) {
  Exprs rows;
  while (rows.size() < count) rows.push_back(equation.graph->input(Input::work, next_work_++));
  return rows;
}

void Step::move(const Exprs& continuous, const Exprs& jump) {
  flush();
  if (!jumps_along_a_flow(equation)) {
    pending_ = {continuous + jump, at_end_};
    return;
  }
  before_flow_ = next_work_;
  add({joined(equation.state(), work(equation.dim())), joined(continuous, continuous)});
  add_marcus_flow(*this);
}

void Step::advance_time() { at_end_ = true; }

void Step::solve(double weight) {
  const auto is_zero = [](Expr f) { return f.is(0); };
  if (weight == 0 || std::all_of(equation.drift.begin(), equation.drift.end(), is_zero)) return;
  const auto implicit =
      std::make_shared<ImplicitEquation>(equation, equation.graph->constant(weight));
  assign_state(implicit->r);
  for (Update& update : newton(*implicit, next_work_)) add(std::move(update));
  add_check({implicit, {}});
}

void Step::solve_where(Expr weight) {
  const auto implicit = std::make_shared<ImplicitEquation>(equation, weight);
  flush();
  assign_state(implicit->r);
  for (Update& update : newton_where(weight, *implicit, next_work_)) add(std::move(update));
  add_check({implicit, {}});
}

const std::vector<Step::Stage>& Step::finish() {
  flush();
  if (unchecked_) add_check({});
  return stages_;
}

void Step::add_rules(const Updates& rules) {
  finish();
  const Expr fault = equation.graph->input(Input::work, 0);
  const bool can_fail = std::any_of(rules.begin(), rules.end(), [&](const Update& rule) {
    return std::any_of(rule.targets.begin(), rule.targets.end(),
                       [&](Expr target) { return target.id == fault.id; });
  });
  if (can_fail) add({{fault}, {equation.graph->constant(0)}});
  for (const Update& rule : rules) add(rule);
  if (can_fail) add_check({nullptr, {}, true});
}

}  // namespace levysde
