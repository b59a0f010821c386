#include "levysde/model/tape.hpp"

#include <atomic>

#include "levysde/model/component_tape.hpp"

namespace levysde {
namespace {

constexpr std::size_t kLongTape = 48;  // instructions
constexpr std::size_t kFewLanes = 16;
constexpr unsigned kRunsToRepay = 50;  // the cost of writing a ComponentTape

}  // namespace

struct Tape::Narrow {
  std::atomic<unsigned> runs{0};
  std::atomic<bool> ready{false};
  std::optional<ComponentTape> tape;
};

Tape::Tape(const Exprs& outputs, TimeColumns* columns) : program_(outputs, columns) {
  write_instructions();
  if (columns && instructions_.size() >= kLongTape) narrow_ = std::make_shared<Narrow>();
}

// One thread writes it, and the others go on without it meanwhile.
const ComponentTape* Tape::by_components(std::size_t count) const {
  if (!narrow_ || count > (needs_.callback ? 1 : kFewLanes)) return nullptr;
  if (!narrow_->ready.load(std::memory_order_acquire)) {
    if (++narrow_->runs != kRunsToRepay) return nullptr;
    narrow_->tape.emplace(program_);
    narrow_->ready.store(true, std::memory_order_release);
  }
  const auto by_lanes =
      instructions_.size() * (2 + 0.3 * static_cast<double>(count / packet_size()));
  return count * narrow_->tape->cost() < by_lanes ? &*narrow_->tape : nullptr;
}

void Tape::run(const Frame& frame, double* outputs, double* scratch) const {
  const ComponentTape* const other = by_components(frame.count);
  other ? other->run(frame, outputs) : interpret(frame, outputs, scratch);
}

void Tape::assign(const Frame& frame, const std::vector<Span>& targets, double* scratch) const {
  if (const ComponentTape* other = by_components(frame.count)) return other->assign(frame, targets);
  interpret(frame, scratch, scratch + program_.outputs.size() * frame.stride);
  for (const auto [first, size] : targets) {
    copy_rows(scratch, frame[first], size, frame);
    scratch += size * frame.stride;
  }
}

void Tape::interpret(const Frame& frame, double* outputs, double* scratch) const {
  const std::size_t stride = frame.stride, count = frame.count;
  std::array<const double*, kBanks> banks;
  std::copy(frame.inputs.begin(), frame.inputs.end(), banks.begin());
  banks[kOutputs] = outputs;
  banks[kRegisters] = scratch;
  banks[kConstants] = program_.constants.data();
  banks[kTimes] = frame.time_row;
  std::array<std::size_t, kBanks> scales;  // a table, since a test here would cost a branch
  scales.fill(stride);
  scales[kConstants] = scales[kTimes] = 1;

  for (const Instruction& instruction : instructions_) {
    const auto at = [&](int k) {
      const std::size_t bank = instruction.banks[k];
      return banks[bank] + scales[bank] * instruction.indices[k];
    };
    double* const out = const_cast<double*>(at(3));
    if (instruction.kernel) {
      instruction.kernel(out, at(0), at(1), at(2), count);
    } else {
      const Program::Site& site = program_.sites[instruction.indices[1]];
      (*site.function)({count, stride, site.arguments.size(), site.n_results, at(0), out});
    }
  }
}

}  // namespace levysde
