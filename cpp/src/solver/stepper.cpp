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
    const auto& [equation, before_flow, reads_fault] = std::get<Check>(action);
    const auto search = dim_ == 1 ? bracket_search : continuation_search;
    stages_.push_back(
        {Guard{equation ? search(*equation, columns) : nullptr, before_flow, reads_fault}, at_end});
  }
}

Stepper::Workspace Stepper::workspace(std::size_t max_lanes) const {
  Workspace workspace;
  for (const Stage& stage : stages_) {
    const Guard* guard = std::get_if<Guard>(&stage.action);
    workspace.solvers.push_back(guard && guard->solver ? guard->solver->clone(max_lanes) : nullptr);
  }
  workspace.lanes.resize(max_lanes);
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
  copy_lanes(frame[Input::state], live, frame.count);
  for (std::uint32_t i = 0; i < dim_; ++i)
    copy_lanes(frame[Row{Input::state, i}], frame[Row{Input::previous, i}], frame.count);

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
    list_suspects(frame, live, std::get<Guard>(stages_[k].action), verdicts);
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

// Also restores NaN in dead lanes: explicit Euler for drift -x at dt = 1 never reads x.
void Stepper::list_suspects(const Frame& frame, const double* live, const Guard& guard,
                            std::vector<Verdict>& verdicts) const {
  const std::size_t stride = frame.stride, end = dim_ * stride;
  double* const x = frame[Row{Input::state, 0}];
  const auto check_pack = [&](std::size_t i) {
    const unsigned alive = lanes_not_nan(load(live + i));
    unsigned good = guard.reads_fault ? lanes_le(load(frame[Input::work] + i), splat(0)) : alive;
    for (std::size_t row = 0; row < dim_; ++row) {
      const Pack value = load(x + row * stride + i);
      good &= lanes_le(splat(bounds_.low[row]), value) & lanes_le(value, splat(bounds_.high[row]));
    }
    if (alive != kAllLanes) {
      const Pack mark = load(live + i);
      for (std::size_t at = i; at < end; at += stride)
        store(x + at, mark == mark ? load(x + at) : mark);
    }
    for_each_lane(alive & ~good, i, [&](std::size_t lane) {
      const auto index = static_cast<std::uint32_t>(lane);
      verdicts.push_back({index, diagnose(frame, index, guard)});
    });
  };
  // Without a domain, one test serves four packets: a sum is finite only if each of its terms is.
  const auto sum_at = [](const double* first) {
    return (load(first) + load(first + kLanes)) +
           (load(first + 2 * kLanes) + load(first + 3 * kLanes));
  };
  std::size_t i = 0;
  for (; !bounded_ && !guard.reads_fault && i + 4 * kLanes <= frame.count; i += 4 * kLanes) {
    Pack sum = sum_at(live + i);
    for (std::size_t at = i; at < end; at += stride) sum += sum_at(x + at);
    if (lanes_le(abs(sum), splat(kLargest)) == kAllLanes) continue;
    for (std::size_t k = 0; k < 4 * kLanes; k += kLanes) check_pack(i + k);
  }
  for (; i < frame.count; i += kLanes) check_pack(i);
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
