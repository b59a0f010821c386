#include "levysde/engine/worker.hpp"

#include <utility>

#include "levysde/interrupt.hpp"

namespace levysde {
namespace {

void add_rows(const double* from, double* to, std::size_t n_rows, const Block& block) {
  const std::size_t count = block.count, stride = block.stride;
  for (std::size_t at = 0; at < n_rows * stride; at += stride) {
    for (std::size_t i = at; i < at + count; i += kLanes)
      store(to + i, load(to + i) + load(from + i));
  }
}

}  // namespace

Worker::Worker(const Plan& plan, std::size_t stride, Outcomes& outcomes)
    : plan_(plan),
      outcomes_(outcomes),
      stride_(stride),
      keeps_previous_(plan.reads(Input::previous)),
      stops_when_empty_(plan.lanes() == Observer::Lanes::any),
      steps_per_check_((plan.needs.instructions + plan.n_noises()) * stride > 100'000 ? 1 : 16),
      sites_(stride),
      previous_(keeps_previous_ ? plan.problem.equation.dim() * stride : 0, kNaN),
      scratch_(std::max({plan.needs.rows * stride, plan.problem.levy.scratch_size(),
                         plan.problem.brownian.scratch_size()})),
      cursors_(plan.readouts.size()) {
  noise_.fill(Aligned<double>((plan.n_noises() + 1) * stride));
  for (const Plan::Stage& stage : plan.stages)
    workspaces_.push_back(stage.stepper.workspace(stride));
}

void Worker::advance(Block& block, std::uint64_t first, std::uint64_t last, bool observe_first) {
  for (std::size_t k = 0; k < cursors_.size(); ++k) {
    const Schedule& schedule = plan_.problem.observers[k]->schedule();
    const std::size_t slot = schedule.first_slot_from(observe_first ? first : first + 1);
    cursors_[k] = {slot, schedule.step(slot)};
  }
  next_observed_ = first;
  if (observe_first) {
    // No step has been taken: the previous state is the state, and there are no increments.
    std::copy_n(block.row(0), previous_.size(), previous_.data());
    std::fill(noise_[0].begin(), noise_[0].end(), 0.0);
    observe(block, first, noise_[0].data());
  }

  std::uint64_t path_steps = 0, drawn_pair = 0, drawn_until = first;
  for (std::uint64_t step = first; step < last && (block.live > 0 || !stops_when_empty_); ++step) {
    if (step == drawn_until) {
      drawn_until = draw(block, step, last);
      drawn_pair = step / 2;
    }
    const double* noise = &noise_[step % 2][(step / 2 - drawn_pair) * block.count];
    path_steps += block.live;
    if (block.live > 0) step_levels(block, step, noise);
    if (step + 1 >= next_observed_) observe(block, step + 1, noise);
    if ((step & (steps_per_check_ - 1)) == 0) check_interrupt();
    if (path_steps > 1 << 14) outcomes_.path_steps += std::exchange(path_steps, 0);
  }
  outcomes_.path_steps += path_steps;
  check_interrupt();
}

std::uint64_t Worker::draw(const Block& block, std::uint64_t step, std::uint64_t last) {
  const Problem& problem = plan_.problem;
  Request request{{problem.key, Purpose::brownian, problem.ensemble},
                  block.paths.data(),
                  block.count,
                  step / 2,
                  noise_[0].data(),
                  noise_[1].data(),
                  stride_,
                  scratch_.data()};
  // A few paths leave room in a row for later steps, which keeps the generator's lanes full.
  const std::uint64_t room = 2 * block.count > stride_ ? 1 : (stride_ - kLanes) / block.count;
  const std::uint64_t pairs = std::clamp<std::uint64_t>(room, 1, (last + 1) / 2 - step / 2);
  if (pairs > 1) {
    request.paths = sites_.data();
    request.count = 0;
    for (std::uint64_t ahead = 0; ahead < pairs; ++ahead) {
      for (std::size_t lane = 0; lane < block.count; ++lane) {
        sites_[request.count++] = pairs_ahead(block.paths[lane], ahead);
      }
    }
  }
  for (const auto& [increments, purpose] :
       {std::pair{&problem.brownian, Purpose::brownian}, std::pair{&problem.levy, Purpose::levy},
        std::pair{&plan_.uniform, Purpose::bridge}}) {
    if (increments->columns() == 0) continue;
    request.stream.purpose = purpose;
    increments->fill(request, block.first_path);
    request.even += increments->columns() * stride_;
    request.odd += increments->columns() * stride_;
  }
  return 2 * (step / 2 + pairs);
}

Frame Worker::frame_for(Block& block, double* state, const double* time_row,
                        const double* noise) const {
  const std::size_t levy = plan_.problem.brownian.columns() * stride_;
  const double* totals = block.row(plan_.totals_row);
  const bool has_totals = plan_.block_rows > plan_.totals_row;
  return {
      block.count,
      stride_,
      time_row,
      {state, previous_.data(), nullptr, noise, noise + levy, noise + plan_.n_noises() * stride_,
       nullptr, nullptr, totals, has_totals ? totals + levy : totals, nullptr}};
}

void Worker::step_levels(Block& block, std::uint64_t step, const double* noise) {
  const std::size_t n_noises = plan_.n_noises();
  if (keeps_previous_) std::copy_n(block.row(0), previous_.size(), previous_.data());
  if (plan_.block_rows > plan_.totals_row)
    add_rows(noise, block.row(plan_.totals_row), n_noises, block);
  step_level(block, 0, step + 1, noise);

  // A level hands its sums to the coarser ones when it steps, so each costs what its own steps do.
  for (std::size_t level = 1; level < plan_.stages.size(); ++level) {
    const Plan::Stage &stage = plan_.stages[level], &parent = plan_.stages[stage.parent];
    if (stage.parent > 0 && (step + 1) % parent.stride != 0) continue;
    double* const sums = block.row(stage.sums_row);
    const std::uint64_t phase = (step + 1) % stage.stride;
    if (phase == parent.stride || stage.stride == parent.stride)
      std::fill_n(sums, n_noises * stride_, 0.0);
    add_rows(stage.parent == 0 ? noise : block.row(parent.sums_row), sums, n_noises, block);
    if (phase == 0) step_level(block, level, (step + 1) / stage.stride, sums);
  }
}

void Worker::step_level(Block& block, std::size_t level, std::uint64_t reached,
                        const double* noise) {
  const Plan::Stage& stage = plan_.stages[level];
  const std::size_t dim = plan_.problem.equation.dim();
  double* const x = block.row(level * dim);
  Stepper::Workspace& workspace = workspaces_[level];
  stage.stepper.step(frame_for(block, x, stage.time_row(reached - 1), noise),
                     stage.time_row(reached), x, scratch_.data(), workspace);

  for (const Verdict& verdict : workspace.verdicts) {
    const std::size_t path = block.index(verdict.lane);
    if (verdict.status == Status::ok) {
      std::uint64_t& seen = outcomes_.several_roots_step[path];
      if (verdict.several_roots && seen == 0) seen = reached * stage.stride;
      continue;
    }
    outcomes_.status[path] = verdict.status;
    outcomes_.failed_step[path] = reached * stage.stride;
    for (std::size_t i = 0; i < dim; ++i)
      outcomes_.last_state[path * dim + i] = x[i * stride_ + verdict.lane];
    block.retire(verdict.lane);
  }
}

void Worker::observe(Block& block, std::uint64_t step, const double* noise) {
  const Frame frame = frame_for(block, block.row(0), plan_.stages[0].time_row(step), noise);
  next_observed_ = Schedule::kNever;
  for (std::size_t k = 0; k < cursors_.size(); ++k) {
    Observer& observer = *plan_.problem.observers[k];
    Cursor& cursor = cursors_[k];
    double* const values = scratch_.data();
    if (cursor.step == step)
      plan_.readouts[k].run(frame, values, values + observer.readout().size() * stride_);
    for (; cursor.step == step; cursor.step = observer.schedule().step(++cursor.slot)) {
      observer.observe(block, cursor.slot, values);
    }
    next_observed_ = std::min(next_observed_, cursor.step);
  }
}

}  // namespace levysde
