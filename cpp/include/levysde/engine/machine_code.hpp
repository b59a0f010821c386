// The engine's side of machine code. It lists a step for a compiler, and knows the result only as a
// function pointer. The code does the ordinary case, and leaves the rest to the interpreter.
#pragma once

#include <exception>

#include "levysde/engine/plan.hpp"

namespace levysde {

// A step as straight lines, in which a value is named by its line's number. Beside the operations,
// whose operands are followed by their kernel's address, there are
//
//   constant k | time column, at_end | input kind, index | call site, n_results, arguments...
//   result call, k | sine_and_cosine angle, address | assign kind, index, value
//   loop condition, max_rounds | end_loop condition
//   require condition    gives up on the step, unless this holds in every live lane
//   skip_unless value    the step is done, unless this is positive in some live lane
//   pause value          ends a run after this step, if this isn't zero in some live lane
//   recall place, shared    a value from the Ring; `shared` if all lanes have one place
//   remember place, value   at once, so that a step which is taken again must write the same rows
//   trajectory kind, index    copies a row to the trajectory
struct Listing {
  struct Line {
    const char* name;
    std::vector<std::int64_t> operands;
  };

  // A run `along_time` needs a plan of one level, and serves its observers too.
  Listing(const Plan& plan, const Stepper& stepper, std::size_t lanes, bool along_time);

  std::size_t width;  // lanes that the code advances together
  bool along_time;    // whether it loops over steps, or else over the chunks of one step
  std::vector<Line> lines;
  std::vector<double> constants;
  std::vector<const Program::Site*> sites;
  std::size_t scratch_rows = 4;  // of padded(width) values, for operands and results
};

// What the code reads. Every field is 8 bytes, and the compiler knows their order.
struct MachineFrame {
  std::array<const double*, kInputKinds> inputs;
  std::uint64_t stride;
  std::uint64_t noise_stride;  // the next three as in NoiseBuffer
  std::uint64_t noise_half;
  std::uint64_t count;
  const double* times;  // of the first step
  std::uint64_t time_stride;
  Ring ring;  // at the end of the first step
  const double* constants;
  double* trajectory;
  double* scratch;
  // Runs a site on the first rows of scratch. False if that threw: the code has no way to unwind.
  bool (*call)(MachineFrame* frame, std::uint64_t site) noexcept;

  const Listing* listing;
  std::exception_ptr error;
};

class ScalarCode;

struct MachineCode {
  // Works from `begin` up to `end`, which count steps or lanes, and returns where it stopped.
  using Function = std::uint64_t (*)(MachineFrame* frame, std::uint64_t begin, std::uint64_t end);

  Listing listing;
  Function function = nullptr;
  std::shared_ptr<const ScalarCode> scalar = nullptr;  // in the function's stead

  // Completes the frame with the listing's own parts.
  std::uint64_t run(MachineFrame& frame, std::uint64_t begin, std::uint64_t end) const;
};

}  // namespace levysde
