#include "levysde/model/tape.hpp"

namespace levysde {

void Tape::run(const Frame& frame, double* outputs, double* scratch) const {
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
