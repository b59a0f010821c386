#include "levysde/engine/substeps.hpp"

#include <numeric>

#include "levysde/interrupt.hpp"

namespace levysde {

Substeps::Substeps(const Problem& problem, const Plan& plan, std::size_t stride)
    : plan_(plan),
      stride_(stride),
      tree_(problem, plan, stride),
      second_half_(plan.n_brownian * stride),
      uniforms_((plan.n_uniforms + 1) * stride),
      lanes_(stride + kWidestPacket),
      origins_(stride) {
  for (const auto& [kind, count] : {std::pair{Input::state, plan.dim},
                                    {Input::carried, plan.n_carried},
                                    {Input::dB, plan.n_brownian},
                                    {Input::substep, kSubstepOffset}}) {
    for (std::uint32_t i = 0; i < count; ++i) moving_.push_back({kind, i});
  }
  narrow_.stride = stride;
  narrow_.paths.resize(stride);
  narrow_.rows.assign(plan.block_rows() * stride, kNaN);
  for (Aligned<double>& rows : own_rows_) rows.resize((kSubstepRows + plan.n_brownian) * stride);
}

void Substeps::advance(Block& block, const Frame& whole, std::size_t level, std::uint64_t reached,
                       const Take& take) {
  const Plan::Stage& stage = plan_.stages[level];
  const std::uint64_t first = 2 * (reached - stage.stride);
  double* const dB = &own_rows_[0][kSubstepRows * stride_];
  copy_rows(whole[Input::dB], dB, plan_.n_brownian, whole);
  const Frame frame = whole.with(Input::substep, own_rows_[0].data())
                          .with(Input::dB, dB)
                          .with(Input::uniform, uniforms_.data());
  tree_.start(block, first, 2 * stage.stride);
  if (!stage.jump) return cross(block, frame, level, 0, take);

  tree_.halve(dB, second_half_.data());
  tree_.start(block, first, stage.stride);
  cross(block, frame, level, 0, take);
  take(block, whole, true);
  copy_rows(second_half_.data(), dB, plan_.n_brownian, whole);
  tree_.start(block, first + stage.stride, stage.stride);
  cross(block, frame, level, 0.5, take);
}

// Every stretch is first tried whole, so a path carries nothing from one grid step to the next.
void Substeps::cross(Block& block, const Frame& frame, std::size_t level, double offset,
                     const Take& take) {
  const double first_values[kSubstepRows] = {0, 1, 0, offset};
  for (std::uint32_t k = 0; k < kSubstepRows; ++k) {
    kernel_for(Op::copy, 1)(frame[Row{Input::substep, k}], &first_values[k], nullptr, nullptr,
                            frame.count);
  }
  Frame current = frame;
  bool is_narrow = false;
  const std::size_t fewest = chunk_size() / 2;
  for (std::uint64_t round = 1;; ++round) {
    tree_.draw_uniforms(current, is_narrow ? origins_.data() : nullptr);
    take(is_narrow ? narrow_ : block, current, false);
    if (round % 16 == 0) check_interrupt();
    const double* const widths = current[Row{Input::substep, kSubstepWidth}];
    std::size_t left = kernels().count_positive(widths, current.count);
    const bool has_thinned = left == 0 || (2 * left <= current.count && current.count > fewest);
    if (!has_thinned && !plan_.needs.callback && plan_.n_brownian == 0) continue;
    if (left > 0) left = list_unfinished(current);
    if (has_thinned || plan_.needs.callback) {
      if (is_narrow) {
        put_back(block, frame, current);
        for (std::size_t k = 0; k < left; ++k) lanes_[k] = origins_[lanes_[k]];
      }
      if (plan_.needs.callback) left = keep_earliest(frame, list_unfinished(frame));
      if (left == 0) return;
      current = narrowed(block, frame, level, left);
      is_narrow = true;
    }
    tree_.follow(current, lanes_.data(), left, is_narrow ? origins_.data() : nullptr);
  }
}

std::size_t Substeps::list_unfinished(const Frame& frame) {
  return kernels().list_signals(frame[Row{Input::substep, kSubstepWidth}], frame[Input::state],
                                frame.count, lanes_.data());
}

// A callback takes one time for all its lanes. Lanes that wait for the others go on to share calls.
std::size_t Substeps::keep_earliest(const Frame& frame, std::size_t count) {
  const auto order = [&](std::uint32_t lane) {
    const double width = frame[Row{Input::substep, kSubstepWidth}][lane];
    return std::pair(frame[Row{Input::substep, kSubstepIndex}][lane] * width, -width);
  };
  std::pair earliest(kInfinity, 0.0);
  for (std::size_t k = 0; k < count; ++k) earliest = std::min(earliest, order(lanes_[k]));
  const auto is_later = [&](std::uint32_t lane) { return order(lane) != earliest; };
  return static_cast<std::size_t>(std::remove_if(&lanes_[0], &lanes_[count], is_later) -
                                  &lanes_[0]);
}

// Moves the listed lanes to the narrow block, and lists them there.
Frame Substeps::narrowed(Block& block, const Frame& frame, std::size_t level, std::size_t count) {
  Frame narrow = frame.with(Input::state, narrow_.row(level * plan_.dim))
                     .with(Input::carried, narrow_.row(plan_.carried_row(level)))
                     .with(Input::path, narrow_.row(plan_.path_row()))
                     .with(Input::substep, own_rows_[1].data())
                     .with(Input::dB, &own_rows_[1][kSubstepRows * stride_]);
  narrow.count = narrow_.count = narrow_.live = count;
  narrow_.first_path = block.first_path;
  std::copy_n(lanes_.begin(), count, origins_.begin());
  std::iota(&lanes_[0], &lanes_[count], 0u);
  const auto bring = [&](Row row) {
    double *const from = frame[row], *const to = narrow[row];
    for (std::size_t i = 0; i < count; ++i) to[i] = from[origins_[i]];
  };
  for (const Row row : moving_) bring(row);
  for (const Row row : {Row{Input::path, 0}, Row{Input::substep, kSubstepOffset}}) bring(row);
  for (std::size_t i = 0; i < count; ++i) narrow_.paths[i] = block.paths[origins_[i]];
  double* const first_row = narrow[Row{Input::state, 0}];  // machine code takes whole chunks
  std::fill(first_row + count, first_row + std::min(stride_, count + chunk_size()), kNaN);
  return narrow;
}

void Substeps::put_back(Block& block, const Frame& frame, const Frame& narrow) {
  for (const Row row : moving_) {
    double *const from = narrow[row], *const to = frame[row];
    for (std::size_t i = 0; i < narrow.count; ++i) to[origins_[i]] = from[i];
  }
  const double* const states = narrow[Input::state];
  for (std::size_t i = 0; narrow_.live < narrow.count && i < narrow.count; ++i) {
    if (states[i] != states[i]) block.retire(origins_[i]);
  }
}

}  // namespace levysde
