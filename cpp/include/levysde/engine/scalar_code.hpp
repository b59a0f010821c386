// Runs the listing of one path along time, without a compiler. A tape pays for a row of lanes at
// each instruction; this pays for one number, and keeps the machine code's contract and its bits.
#pragma once

#include "levysde/engine/machine_code.hpp"

namespace levysde {

class ScalarCode {
 public:
  // The listing has a width of 1 and runs along time. Its scratch grows to hold the registers.
  explicit ScalarCode(Listing& listing);

  std::uint64_t run(MachineFrame& frame, std::uint64_t begin, std::uint64_t end) const;

 private:
  using Register = std::uint32_t;
  // clang-format off
  enum class Code : std::uint8_t {
    add, subtract, multiply, divide, madd, msub, nmadd, abs_madd, negative, absolute,
    minimum, maximum, less, less_equal, where, excess, inverse_pivot, copy, spread,
    kernel, call, recall, remember, require, pause, loop, end_loop, end,
  };
  // clang-format on
  struct Instruction {
    Code code;
    Register out = 0, a = 0, b = 0, c = 0;
    Kernel kernel = nullptr;
  };
  struct Transfer {
    Register value;
    Row row;
  };
  struct Time {
    Register value;
    std::size_t column, at_end;
  };

  template <bool kFused>
  [[gnu::always_inline]] inline std::uint64_t steps(MachineFrame& frame, std::uint64_t begin,
                                                    std::uint64_t end) const;
  std::uint64_t fused_steps(MachineFrame& frame, std::uint64_t begin, std::uint64_t end) const;

  std::vector<Instruction> code_;
  std::vector<std::pair<Register, double>> constants_;
  std::vector<Transfer> loads_, noises_, stores_;
  std::vector<Time> times_;
  std::vector<Register> trajectory_;
  Register first_;  // the registers before it are the rows that kernels and calls work on
};

}  // namespace levysde
