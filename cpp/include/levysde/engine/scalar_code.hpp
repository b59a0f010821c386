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
  // What the kernels leave to `run`.
  enum Control : std::uint32_t {
    none,
    spread,
    call,
    recall,
    remember,
    require,
    pause,
    loop,
    end_loop,
    finish
  };
  struct Transfer {
    Register value;
    Row row;
  };
  struct Time {
    Register value;
    std::size_t column, at_end;
  };

  void operate(Op op, Register out, Register a, Register b = 0, Register c = 0);

  std::vector<ScalarInstruction> code_;
  std::vector<std::pair<Register, double>> constants_;
  std::vector<Transfer> loads_, noises_, stores_;
  std::vector<Time> times_;
  std::vector<Register> trajectory_;
};

}  // namespace levysde
