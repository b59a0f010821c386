// One step as a list of updates and checks. A scheme writes it, and a Stepper runs it.
#pragma once

#include <variant>

#include "levysde/solver/implicit_equation.hpp"
#include "levysde/solver/update.hpp"

namespace levysde {

// Finds the lanes whose state is not finite or not in the domain. Each is solved again with
// safeguards, if there is an equation, or else fails.
struct Check {
  std::shared_ptr<const ImplicitEquation> equation;
  std::optional<std::size_t> before_flow;  // the work rows that hold the state before a Marcus jump
  bool reads_fault = false;                // work row 0 holds a Status
  std::optional<Expr> rest_needs = {};
};

class Step {
 public:
  struct Stage {
    std::variant<Update, Check> action;
    bool at_end;  // whether t is the time at the end of the step
  };

  Step(const Equation& given, double step_size)
      : equation(given), dt(step_size), next_work_(given.dim()) {}

  // x = continuous + jump. For a Marcus equation, the flow of the jump from `continuous`.
  void move(const Exprs& continuous, const Exprs& jump);
  // From here on, t is the end of the step.
  void advance_time();
  // x = y, where y - weight f(t, y) = x.
  void solve(double weight);
  // The same, in the lanes where the weight is positive. It is a work row.
  void solve_where(Expr weight);
  void add(Update update);
  // Promises that the later updates change only the lanes where this row is positive, so that
  // machine code may skip them all. No rules may follow.
  void skip_rest_unless(Expr row) { add_check({nullptr, {}, false, row}); }
  // Rows to keep values in between updates.
  Exprs work(std::size_t count);

  // Closes the list with a check, unless it ends with one.
  const std::vector<Stage>& finish();
  // Adds the updates that walls, events and statistics make. One may put a Status in work row 0.
  void add_rules(const Updates& rules);

  const Equation& equation;
  const double dt;

 private:
  struct Pending {
    Exprs state;
    bool at_end;
  };

  void assign_state(const Exprs& targets);
  void flush();
  void add_check(Check check);

  std::vector<Stage> stages_;
  std::optional<Pending> pending_;  // the new state, not yet assigned
  std::optional<std::size_t> before_flow_;
  std::size_t next_work_;  // the first rows are the implicit equation's right-hand side
  bool at_end_ = false;
  bool unchecked_ = false;
};

}  // namespace levysde
