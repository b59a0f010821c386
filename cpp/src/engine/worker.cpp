#include "levysde/engine/worker.hpp"

#include <cmath>
#include <utility>

#include "levysde/interrupt.hpp"

namespace levysde {
namespace {

constexpr std::size_t kTrajectoryValues = 4096;

void accumulate_rows(const double* from, double* to, std::size_t n_rows, const Block& block) {
  for (std::size_t at = 0; at < n_rows * block.stride; at += block.stride)
    add_rows(to + at, to + at, from + at, block.count);
}

}  // namespace

Worker::Worker(const Problem& problem, const Plan& plan, const std::vector<LevelData>& levels,
               std::size_t stride, Outcomes& outcomes)
    : problem_(problem),
      plan_(plan),
      levels_(levels),
      outcomes_(outcomes),
      stride_(stride),
      steps_per_check_(100'000 / ((plan.needs.instructions + plan.n_noises() + 1) * stride) + 1),
      noise_(problem, plan, stride),
      previous_(2 * plan.dim * stride, kNaN),
      cursors_(plan.readouts.size()) {
  std::size_t scratch_size = plan.needs.rows * stride;
  for (std::size_t level = 0; level < levels.size(); ++level) {
    const Plan::Stage& stage = plan.stages[level];
    const auto for_rules = [&](const std::optional<Stepper>& stepper) {
      return stepper ? stepper->workspace(stride) : Stepper::Workspace{};
    };
    workspaces_.push_back({stage.step.workspace(stride),
                           for_rules(stage.gather),
                           for_rules(stage.substep),
                           for_rules(stage.jump),
                           {}});
    if (stage.substep && !substeps_) substeps_.emplace(problem, plan, stride);
    for (std::size_t k = 0; k < kOccasions; ++k)
      workspaces_[level].between[k] = for_rules(stage.between[k]);
    for (const auto* code : {&levels[level].step, &levels[level].gather, &levels[level].substep,
                             &levels[level].jump}) {
      if (*code)
        scratch_size = std::max(scratch_size, (*code)->listing.scratch_rows * chunk_size());
    }
  }
  scratch_.resize(scratch_size);
  if (const auto& code = levels[0].step; code && code->listing.along_time)
    trajectory_.resize(kTrajectoryValues + plan.trajectory_rows.size() * code->listing.width);
  machine_.stride = stride;
  machine_.scratch = scratch_.data();
}

// No step is taken: the previous state is the state, and there are no increments.
void Worker::apply(Occasion occasion, Block& block, std::uint64_t step) {
  const double* const zeros = noise_.zeros();
  for (std::size_t level = 0; level < levels_.size(); ++level) {
    const Plan::Stage& stage = plan_.stages[level];
    if (!stage.between[occasion]) continue;
    Frame frame = frame_for(block, level, step / stage.stride, zeros, zeros);
    if (problem_.n_history > 0) frame.ring.turn = step / stage.stride % problem_.n_history;
    Stepper::Workspace& workspace = workspaces_[level].between[occasion];
    stage.between[occasion]->step(frame, frame.time_row, scratch_.data(), workspace);
    settle(block, frame, 0, workspace.verdicts, step);
  }
}

void Worker::begin(Block& block, std::uint64_t step, bool fresh) {
  if (fresh) apply(kStart, block, step);
  std::copy_n(block.row(0), plan_.dim * stride_, previous_.data());
  for (std::size_t k = 0; k < cursors_.size(); ++k) seek(k, step);
  observe(block, step, noise_.zeros());
}

void Worker::advance(Block& block, std::uint64_t first, std::uint64_t last) {
  for (std::size_t k = 0; k < cursors_.size(); ++k) seek(k, first + 1);
  next_observed_ = first;
  const bool stops_when_empty = plan_.lanes == Observer::Lanes::any;
  std::uint64_t path_steps = 0, next_check = first + steps_per_check_;
  for (std::uint64_t step = first; step < last && (block.live > 0 || !stops_when_empty);) {
    if (step == first || step == noise_.end()) noise_.draw(block, step, last);
    const std::size_t live = block.live;
    std::uint64_t taken = live > 0 && !trajectory_.empty() ? run_along_time(block, step, last) : 0;
    if (taken == 0) {
      if (live > 0) step_levels(block, step);
      taken = 1;
    }
    step += taken;
    path_steps += taken * live;
    until_visit_ -= static_cast<std::int64_t>(taken);
    if (until_visit_ <= 0) until_visit_ = outcomes_.visits.look(block, step);
    if (step >= next_observed_) observe(block, step, noise_.rows(block, step - 1));
    if (step < next_check) continue;
    check_interrupt();
    next_check = step + steps_per_check_;
    if (path_steps > 1 << 14) outcomes_.path_steps += std::exchange(path_steps, 0);
  }
  outcomes_.path_steps += path_steps;
  check_interrupt();
}

void Worker::add_up(Block& block, std::size_t level, const Plan::Average& average,
                    std::uint64_t step, double* sums) {
  const double* const state = block.row(level * plan_.dim);
  const Frame frame = frame_for(block, level, step / plan_.stages[level].stride, state, state)
                          .with(Input::previous, state);
  const std::size_t count = average.targets.size();
  average.values.run(frame, scratch_.data(), scratch_.data() + count * stride_);
  for (std::size_t k = 0; k < count; ++k) {
    const double* const values = scratch_.data() + k * stride_;
    sums[k] = kernels().sum_of_live(values, state, block.count);
    for (std::uint32_t lane = 0; !std::isfinite(sums[k]) && lane < block.count; ++lane) {
      if (!block.is_live(lane) || std::isfinite(values[lane])) continue;
      const Status status = std::isnan(values[lane]) ? Status::undefined : Status::overflow;
      settle(block, frame, 0, {{lane, status}}, step + 1);
    }
  }
}

Frame Worker::frame_for(Block& block, std::size_t level, std::uint64_t own_step,
                        const double* noise, const double* finest_noise) {
  Frame frame{block.count, stride_, levels_[level].time_row(own_step)};
  const auto set = [&](Input kind, const double* rows) {
    frame.inputs[static_cast<std::size_t>(kind)] = rows;
  };
  set(Input::state, block.row(level * plan_.dim));
  set(Input::previous, &previous_[level == 0 ? 0 : plan_.dim * stride_]);
  set(Input::carried, block.row(plan_.carried_row(level)));
  set(Input::history, block.row(plan_.carried_row(level + 1) - problem_.n_history));
  set(Input::dB, noise);
  set(Input::dL, noise + plan_.n_brownian * stride_);
  set(Input::uniform, finest_noise + plan_.n_noises() * stride_);
  set(Input::path, block.row(plan_.path_row()));
  // Rules act at the step's end.
  if (const std::size_t size = problem_.n_history) frame.ring = {(own_step + 1) % size, size};
  return frame;
}

// Lets machine code take steps until one is hard or an observer needs to look, and says how many.
std::uint64_t Worker::run_along_time(Block& block, std::uint64_t step, std::uint64_t last) {
  const MachineCode& code = *levels_[0].step;
  const std::size_t width = code.listing.width,
                    trajectory_stride = plan_.trajectory_rows.size() * width;
  last = std::min({last, noise_.end(), step + trajectory_.size() / trajectory_stride});
  for (std::size_t k = 0; k < cursors_.size(); ++k) {
    const Plan::Readout& readout = plan_.readouts[k];
    if (!readout.in_trajectory && !readout.waits_for_signal)
      last = std::min(last, cursors_[k].step);
  }
  machine_.trajectory = trajectory_.data();
  std::size_t served = cursors_.size();  // the observer in whose array the trajectory lies
  for (std::size_t k = 0; width == 1 && k < cursors_.size(); ++k) {
    const auto& rows = plan_.readouts[k].in_trajectory;
    Observer& observer = *problem_.observers[k];
    const auto [slot, next] = cursors_[k];
    if (!rows || rows->size() != trajectory_stride || next != step + 1) continue;
    if (std::adjacent_find(rows->begin(), rows->end(), std::greater_equal{}) != rows->end() ||
        slot + (last - step) > observer.schedule().size())
      continue;
    if (double* const room = observer.room_from(block, slot))
      machine_.trajectory = room, served = k;
  }
  const double* const noise = noise_.data();
  const Frame frame = frame_for(block, 0, step, noise, noise);
  machine_.inputs = frame.with(Input::dL, noise + plan_.n_brownian * noise_.stride())
                        .with(Input::uniform, noise + plan_.n_noises() * noise_.stride())
                        .inputs;
  machine_.ring = frame.ring;
  machine_.noise_stride = noise_.stride();
  machine_.noise_half = noise_.half();
  machine_.count = block.count;
  machine_.times = levels_[0].time_row(step);
  machine_.time_stride = levels_[0].times.stride();
  const std::uint64_t reached =
      noise_.first() + code.run(machine_, step - noise_.first(), last - noise_.first());

  for (std::size_t k = 0; k < cursors_.size(); ++k) {
    if (cursors_[k].step >= reached) continue;
    const std::size_t first_slot = cursors_[k].slot;
    seek(k, reached);
    if (const auto& rows = plan_.readouts[k].in_trajectory; rows && k != served) {
      problem_.observers[k]->follow(
          block, first_slot, cursors_[k].slot,
          {machine_.trajectory, step + 1, trajectory_stride, width, *rows});
    }
  }
  return reached - step;
}

void Worker::step_levels(Block& block, std::uint64_t step) {
  const double* const noise = noise_.rows(block, step);
  const std::size_t n_noises = plan_.n_noises();
  step_level(block, frame_for(block, 0, step, noise, noise), 0, step + 1);

  for (std::size_t level = 1; level < levels_.size(); ++level) {
    const Plan::Stage &stage = plan_.stages[level], &parent = plan_.stages[stage.parent];
    const std::uint64_t own_step = step / stage.stride;
    if (stage.gather) {
      take_step(block, frame_for(block, level, own_step, noise, noise), level, *stage.gather,
                levels_[level].gather, workspaces_[level].gather, step + 1);
    }
    // A level hands its sums to the coarser ones when it steps, so each costs what its steps do.
    if (stage.parent > 0 && (step + 1) % parent.stride != 0) continue;
    double* const sums = block.row(plan_.sums_row(level));
    const std::uint64_t phase = (step + 1) % stage.stride;
    if (phase == parent.stride || stage.stride == parent.stride)
      std::fill_n(sums, n_noises * stride_, 0.0);
    accumulate_rows(stage.parent == 0 ? noise : block.row(plan_.sums_row(stage.parent)), sums,
                    n_noises, block);
    if (phase != 0) continue;
    step_level(block, frame_for(block, level, own_step, sums, noise), level, step + 1);
  }
}

void Worker::step_level(Block& block, const Frame& frame, std::size_t level,
                        std::uint64_t reached) {
  const Plan::Stage& stage = plan_.stages[level];
  const LevelData& code = levels_[level];
  Workspaces& room = workspaces_[level];
  if (stage.substep) {
    const auto take = [&](Block& lanes, const Frame& part, bool jump) {
      jump ? take_step(lanes, part, level, *stage.jump, code.jump, room.jump, reached)
           : take_step(lanes, part, level, *stage.substep, code.substep, room.substep, reached);
    };
    substeps_->advance(block, frame, level, reached, std::cref(take));
    if (stage.step.stages().empty()) return;
  }
  take_step(block, frame, level, stage.step, code.step, room.step, reached);
}

// By machine code where there is any, and by the interpreter for the chunks that it gives up on.
void Worker::take_step(Block& block, const Frame& frame, std::size_t level, const Stepper& stepper,
                       const std::optional<MachineCode>& code, Stepper::Workspace& workspace,
                       std::uint64_t reached) {
  const std::size_t time_stride = levels_[level].times.stride();
  const auto interpret = [&](const Frame& part, std::size_t first) {
    stepper.step(part, frame.time_row + time_stride, scratch_.data(), workspace);
    settle(block, part, first, workspace.verdicts, reached);
  };
  if (!code || code->listing.along_time) return interpret(frame, 0);
  machine_.inputs = frame.inputs;
  machine_.ring = frame.ring;
  machine_.noise_stride = stride_;
  machine_.times = frame.time_row;
  machine_.time_stride = time_stride;
  for (std::size_t lane = 0; lane < frame.count; lane += code->listing.width) {
    lane = code->run(machine_, lane, frame.count);
    if (lane < frame.count) interpret(frame.part(lane, code->listing.width), lane);
  }
}

void Worker::settle(Block& block, const Frame& frame, std::size_t first_lane,
                    const std::vector<Verdict>& verdicts, std::uint64_t reached) {
  for (const auto& [lane, status, several_roots] : verdicts) {
    const std::size_t path = block.index(first_lane + lane);
    if (status == Status::ok) {
      std::uint64_t& seen = outcomes_.several_roots_step[path];
      if (several_roots && seen == 0) seen = reached, ++outcomes_.incidents;
      continue;
    }
    ++outcomes_.incidents;
    outcomes_.status[path] = status;
    outcomes_.failed_step[path] = reached;
    double* kept = &outcomes_.last_state[path * (plan_.dim + plan_.n_carried)];
    for (std::uint32_t i = 0; i < plan_.dim; ++i) *kept++ = frame[Row{Input::previous, i}][lane];
    for (std::uint32_t j = 0; j < plan_.n_carried; ++j)
      *kept++ = block.row(plan_.carried_row(0) + j)[first_lane + lane];
    block.retire(first_lane + lane);
  }
}

void Worker::seek(std::size_t observer, std::uint64_t step) {
  const Schedule& schedule = problem_.observers[observer]->schedule();
  const std::size_t slot = schedule.first_slot_from(step);
  cursors_[observer] = {slot, schedule.step(slot)};
}

void Worker::observe(Block& block, std::uint64_t step, const double* noise) {
  const Frame frame = frame_for(block, 0, step, noise, noise);
  next_observed_ = Schedule::kNever;
  for (std::size_t k = 0; k < cursors_.size(); ++k) {
    Observer& observer = *problem_.observers[k];
    Cursor& cursor = cursors_[k];
    double* const values = scratch_.data();
    if (cursor.step == step)
      plan_.readouts[k].tape.run(frame, values, values + observer.readout().size() * stride_);
    for (; cursor.step == step; cursor.step = observer.schedule().step(++cursor.slot)) {
      observer.observe(block, cursor.slot, values);
    }
    next_observed_ = std::min(next_observed_, cursor.step);
  }
}

}  // namespace levysde
