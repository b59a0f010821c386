// A second way to run a program: one path at a time, with the lanes along its components.
//
// A large system repeats one formula for each site. Instructions that are alike and independent
// become one call of the kernel that a Tape would use for each, so the bits are the same.
#pragma once

#include "levysde/model/frame.hpp"

namespace levysde {

class ComponentTape {
 public:
  explicit ComponentTape(const Program& program);

  // As Tape::run. The lanes that pad the outputs become NaN.
  void run(const Frame& frame, double* outputs) const;
  // The same, straight into rows of the frame, which it may also read. Their padding is left alone.
  void assign(const Frame& frame, const std::vector<Span>& targets) const;

  // For one path, in units of about a nanosecond.
  double cost() const { return cost_; }

 private:
  friend class ComponentWriter;
  using Index = std::uint32_t;

  enum class Action : std::uint8_t {
    apply,    // the kernel, to the places
    gather,   // from the places in a list
    splice,   // from a list of places and lengths
    load,     // the rows in a list, of the input whose kind is the second place
    columns,  // the time columns in a list
    call,     // a site, the second place, with arguments from the places in a list
    in_line,  // the same, with its arguments in a line from the first place
  };
  struct Step {
    Action action;
    std::uint8_t constant;  // bit k: place k is in constants_, not in the workspace
    Index count;
    Index out;
    std::array<Index, 3> places;  // for all but `apply`, the first is where its list starts
    Index spacing;                // of a list's entries, or 0 if they are uneven
    Kernel kernel;
  };

  void run_lane(const Frame& frame, std::size_t lane, double* values) const;

  std::vector<Step> steps_;
  std::vector<Index> lists_, outputs_;
  std::vector<double> constants_;
  std::vector<Program::Site> sites_;
  std::size_t n_values_ = 0;
  std::size_t n_call_rows_ = 0;
  double cost_ = 0;
};

}  // namespace levysde
