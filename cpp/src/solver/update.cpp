#include "levysde/solver/update.hpp"

#include <algorithm>
#include <stdexcept>

#include "levysde/interrupt.hpp"
#include "levysde/lanes.hpp"

namespace levysde {

Pass::Pass(const Update& update, TimeColumns& columns)
    : access_(update.access),
      max_rounds_(update.repeat_while ? std::max(update.max_rounds, 1u) : 0) {
  if (update.targets.empty() || update.targets.size() != update.values.size())
    throw std::invalid_argument("an update needs a value for each of its targets");
  for (const Expr& target : update.targets) {
    const Node node = target.node();
    if (node.op != Op::input || !(node.reads(Input::state) || node.reads(Input::carried) ||
                                  node.reads(Input::substep) || node.reads(Input::work))) {
      throw std::invalid_argument("only state, carried and work rows can be assigned");
    }
    const Row row = Row::of(node);
    const bool follows =
        !targets_.empty() && row == Row{targets_.back().kind, targets_.back().index + 1};
    if (!follows) spans_.push_back({row, 0});
    ++spans_.back().size;
    targets_.push_back(row);
  }
  Exprs outputs = update.values;
  if (update.repeat_while) {
    Graph& graph = *update.repeat_while->graph;
    outputs.push_back(graph.substitute({*update.repeat_while}, update.targets, update.values)[0]);
    condition_ = Tape({*update.repeat_while}, &columns);
  }
  body_ = Tape(outputs, &columns);
  writes_in_place_ = spans_.size() == 1 && body_.extent(targets_[0].kind) <= targets_[0].index;
  for (const auto& rows : {targets_, body().inputs(), condition().inputs()}) rows_.add(rows);
}

Needs Pass::needs() const {
  const std::size_t to_repeat = max_rounds_ > 0 ? 2 + rows_.size() : 0;
  return (body_.needs() | condition_.needs()).plus_rows(targets_.size() + to_repeat);
}

void Pass::run(const Frame& frame, const double* live, double* scratch,
               std::uint32_t* lanes) const {
  if (max_rounds_ > 0) return repeat(frame, live, scratch, lanes);
  if (access_ != Update::Access::direct) return exchange_with_history(frame, scratch);
  if (writes_in_place_) return body_.run(frame, frame[targets_[0]], scratch);
  body_.assign(frame, spans_, scratch);
}

void Pass::exchange_with_history(const Frame& frame, double* scratch) const {
  body_.run(frame, scratch, scratch + targets_.size() * frame.stride);
  for (std::size_t k = 0; k < targets_.size(); ++k) {
    const double* const indices = scratch + k * frame.stride;
    const std::size_t lanes = body().is_scalar(body().outputs[k]) ? frame.count : 1;
    for (std::size_t lane = 0; lane < frame.count; lane += lanes) {
      double* kept = frame[Row{Input::history, frame.ring.row(indices[lane])}] + lane;
      double* own = frame[targets_[k]] + lane;
      if (access_ == Update::Access::remember) std::swap(kept, own);
      std::copy_n(kept, lanes, own);
    }
  }
}

void Pass::repeat(const Frame& frame, const double* live, double* scratch,
                  std::uint32_t* lanes) const {
  Scratch room{scratch, frame.stride};
  double* const flags = room.take(1);
  double* const values = room.take(targets_.size());
  double* const next_flags = room.take(1);
  double* const narrow_rows = room.take(rows_.size());

  condition_.run(frame, flags, room.rest);
  const double zero = 0;  // times `live`, it gives a dead lane's flag NaN
  kernel_for(Op::madd, 0b010)(flags, live, &zero, flags, frame.count);

  Frame current = frame;
  bool narrowed = false;
  const auto put_back = [&] {
    for (std::size_t k = 0; narrowed && k < targets_.size(); ++k) {
      double *const from = current[targets_[k]], *const to = frame[targets_[k]];
      for (std::size_t i = 0; i < current.count; ++i) to[lanes[i]] = from[i];
    }
  };
  const auto list_unfinished = [&] {
    put_back();
    std::size_t kept = 0;
    for (std::uint32_t lane = 0; lane < current.count; ++lane) {
      lanes[kept] = narrowed ? lanes[lane] : lane;
      kept += flags[lane] > 0;
    }
  };

  for (std::uint32_t round = 0;; ++round) {
    const std::size_t left = kernels().count_positive(flags, current.count);
    if (left == 0) return put_back();
    if (round == max_rounds_) {
      list_unfinished();
      for (std::size_t i = 0; i < left; ++i) frame[Row{Input::state, 0}][lanes[i]] = kNaN;
      return;
    }
    if (round % 16 == 15) check_interrupt();
    // A callback is slow for each lane, and need not be defined in those that are finished.
    if (2 * padded(left) <= current.count || (body_.needs().callback && left < current.count)) {
      list_unfinished();
      current = rows_.gather(frame, lanes, left, frame.stride, narrow_rows);
      narrowed = true;
      std::fill(std::fill_n(flags, left, 1.0), flags + padded(left), 0.0);
    }
    body_.run(current, values, room.rest);
    const double* from = values;
    for (const auto [first, size] : spans_) {
      kernels().copy_flagged(flags, from, current[first], frame.stride, size, current.count);
      from += size * frame.stride;
    }
    kernels().copy_flagged(flags, next_flags, flags, frame.stride, 1, current.count);
  }
}

}  // namespace levysde
