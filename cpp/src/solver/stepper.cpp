#include "levysde/solver/stepper.hpp"

#include <algorithm>

#include "levysde/solver/dense_system.hpp"

namespace levysde {

Stepper::Stepper(Step& step, TimeColumns& columns)
    : dim_(step.equation.dim()), n_levy_(step.equation.n_levy), bounds_(step.equation.domain) {
  for (std::size_t i = 0; i < dim_; ++i)
    bounded_ |= bounds_.low[i] > -kInfinity || bounds_.high[i] < kInfinity;
  for (double& low : bounds_.low) low = std::max(low, -kLargest);
  for (double& high : bounds_.high) high = std::min(high, kLargest);

  for (const auto& [action, at_end] : step.finish()) {
    if (const Update* update = std::get_if<Update>(&action)) {
      Pass pass(*update, columns);
      rows_.add(pass.rows().rows());
      stages_.push_back({std::move(pass), at_end});
      continue;
    }
    const auto& [equation, before_flow, reads_fault, rest_needs] = std::get<Check>(action);
    std::optional<Row> row;
    if (rest_needs) row = Row{Input::work, std::uint32_t(rest_needs->node().operands[1])};
    const auto search = dim_ == 1 ? bracket_search : continuation_search;
    stages_.push_back(
        {Guard{equation ? search(*equation, columns) : nullptr, before_flow, reads_fault, row},
         at_end});
  }
}

Stepper::Workspace Stepper::workspace(std::size_t max_lanes) const {
  Workspace workspace;
  for (const Stage& stage : stages_) {
    const Guard* guard = std::get_if<Guard>(&stage.action);
    workspace.solvers.push_back(guard && guard->solver ? guard->solver->clone(max_lanes) : nullptr);
  }
  workspace.lanes.resize(padded(max_lanes));
  workspace.verdicts.reserve(max_lanes * stages_.size());
  return workspace;
}

Needs Stepper::needs() const {
  Needs all;
  for (const Stage& stage : stages_) {
    const Guard* guard = std::get_if<Guard>(&stage.action);
    if (!guard) all = all | std::get<Pass>(stage.action).needs();
    if (guard && guard->solver) all = all | guard->solver->needs();
  }
  return all.plus_rows(1 + rows_.extent(Input::work));
}

std::size_t Stepper::instructions() const {
  std::size_t count = 0;
  for (const Stage& stage : stages_) {
    if (const Pass* pass = std::get_if<Pass>(&stage.action)) count += pass->needs().instructions;
  }
  return count;
}

void Stepper::step(Frame frame, const double* end_time_row, double* scratch,
                   Workspace& workspace) const {
  Scratch room{scratch, frame.stride};
  double* const live = room.take(1);
  frame = frame.with(Input::work, room.take(rows_.extent(Input::work)));
  copy_rows(frame[Input::state], live, 1, frame);
  copy_rows(frame[Input::state], frame[Row{Input::previous, 0}], dim_, frame);

  auto& verdicts = workspace.verdicts;
  verdicts.clear();
  const double* const start_time_row = frame.time_row;
  for (std::size_t k = 0; k < stages_.size(); ++k) {
    frame.time_row = stages_[k].at_end ? end_time_row : start_time_row;
    if (const Pass* pass = std::get_if<Pass>(&stages_[k].action)) {
      pass->run(frame, live, room.rest, workspace.lanes.data());
      continue;
    }
    const std::size_t earlier = verdicts.size();
    list_suspects(frame, live, std::get<Guard>(stages_[k].action), workspace);
    const auto fresh = verdicts.begin() + static_cast<std::ptrdiff_t>(earlier);
    const auto failed =
        std::partition(fresh, verdicts.end(), [](Verdict v) { return v.status == Status::ok; });
    if (failed != fresh) workspace.solvers[k]->solve(frame, &*fresh, failed - fresh, room.rest);
    for (auto verdict = fresh; verdict != verdicts.end(); ++verdict) {
      if (verdict->status == Status::ok) continue;
      live[verdict->lane] = kNaN;
      lane_of(frame[Row{Input::state, 0}] + verdict->lane, dim_, frame.stride).setConstant(kNaN);
    }
  }
}

void Stepper::list_suspects(const Frame& frame, const double* live, const Guard& guard,
                            Workspace& workspace) const {
  const StateRows rows{frame[Row{Input::state, 0}],
                       dim_,
                       frame.count,
                       frame.stride,
                       live,
                       guard.reads_fault ? frame[Input::work] : nullptr,
                       bounds_.low.data(),
                       bounds_.high.data(),
                       bounded_};
  std::uint32_t* const lanes = workspace.lanes.data();
  for (std::size_t k = 0, found = kernels().list_suspects(rows, lanes); k < found; ++k)
    workspace.verdicts.push_back({lanes[k], diagnose(frame, lanes[k], guard)});
}

// `ok` means that the safeguarded solver should try.
Status Stepper::diagnose(const Frame& frame, std::uint32_t lane, const Guard& guard) const {
  const auto of = [&](const double* rows, std::size_t size) {
    return lane_of(rows + lane, size, frame.stride);
  };
  if (guard.reads_fault && frame[Input::work][lane] > 0)
    return static_cast<Status>(frame[Input::work][lane]);
  const auto r = of(frame[guard.solver ? Input::work : Input::state], dim_);
  if (r.allFinite()) return guard.solver ? Status::ok : Status::left_domain;
  // inf - inf is NaN too, but only arises from a state or an increment that is already huge.
  const bool huge = of(frame[Input::previous], dim_).cwiseAbs().maxCoeff() > 1e30 ||
                    !of(frame[Input::dL], n_levy_).allFinite();
  if (huge || !r.hasNaN()) return Status::overflow;
  const bool flow_failed =
      guard.before_flow &&
      of(frame[Input::work] + *guard.before_flow * frame.stride, dim_).allFinite();
  return flow_failed ? Status::no_flow : Status::undefined;
}

}  // namespace levysde
