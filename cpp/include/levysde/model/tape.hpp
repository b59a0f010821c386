// The interpreter. A tape is a program with its values in registers. Each instruction runs over a
// whole row of lanes, which amortises the dispatch.
#pragma once

#include "levysde/model/frame.hpp"

namespace levysde {

// What a tape, or something made of tapes, asks of the block that runs it.
struct Needs {
  std::size_t rows = 0;  // of scratch
  std::size_t instructions = 0;
  bool callback = false;

  // For two things that run one after the other on the same scratch.
  Needs operator|(const Needs& other) const {
    return {std::max(rows, other.rows), instructions + other.instructions,
            callback || other.callback};
  }
  Needs plus_rows(std::size_t more) const { return {rows + more, instructions, callback}; }
};

class ComponentTape;

class Tape {
 public:
  Tape() = default;
  // As for Program. Without columns, the frame's time_row holds a time for each lane.
  Tape(const Exprs& outputs, TimeColumns* columns);

  // The output rows must not overlap the inputs that are read. A long tape that keeps being run on
  // few lanes turns to a ComponentTape, if that is quicker.
  void run(const Frame& frame, double* outputs, double* scratch) const;
  // Puts the outputs in rows of the frame, which it may also read. Takes a row of scratch for each.
  void assign(const Frame& frame, const std::vector<Span>& targets, double* scratch) const;

  const Program& program() const { return program_; }
  const Needs& needs() const { return needs_; }
  // One more than the largest index read from this input.
  std::size_t extent(Input kind) const { return extents_[static_cast<std::size_t>(kind)]; }

 private:
  friend class TapeWriter;

  // The first banks are the inputs; the last two hold single values.
  enum Bank : std::uint32_t { kOutputs = kInputKinds, kRegisters, kConstants, kTimes, kBanks };
  // Small, since a long tape streams through the cache beside the data. Places 0 to 2 are the
  // operands and 3 is the result; an index counts rows of lanes, or single values.
  struct Instruction {
    Kernel kernel;  // null for a call, whose second index is then that of its site
    std::array<std::uint32_t, 4> indices;
    std::array<std::uint8_t, 4> banks;
  };

  struct Narrow;

  void write_instructions();
  void interpret(const Frame& frame, double* outputs, double* scratch) const;
  const ComponentTape* by_components(std::size_t count) const;

  Program program_;
  std::shared_ptr<Narrow> narrow_;  // null for a short tape
  std::vector<Instruction> instructions_;
  Needs needs_;
  std::array<std::size_t, kInputKinds> extents_{};
};

}  // namespace levysde
