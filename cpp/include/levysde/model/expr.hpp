// Nodes of the expression graph, and handles to them.
#pragma once

#include <array>
#include <optional>
#include <vector>

#include "levysde/model/op.hpp"

namespace levysde {

using NodeId = std::int32_t;
inline constexpr NodeId kNoNode = -1;

// The groups of rows that an expression can read.
enum class Input : std::uint8_t {
  state,     // for an observer, level after level
  previous,  // the state one step earlier
  carried,   // rows that travel with a path, beside its state
  history,   // the last of the carried rows, which are reached by a computed index
  dB,
  dL,
  uniform,    // fresh uniform draws for each path and step
  path,       // the path's number
  parameter,  // a number of the model, which changes without a new trace
  clock,      // dt and the like, which the plan binds: see solver/clock.hpp
  stand_in,   // for an expression that is put in its place before anything runs
  substep,    // where each path is within a grid step
  work,       // what one part of a step hands to the next
};
inline constexpr std::size_t kInputKinds = static_cast<std::size_t>(Input::work) + 1;

struct Node {
  Op op;
  // Operands. input: {kind, index}; call: {index in calls()}; result: {call, index}.
  std::array<NodeId, 3> operands{kNoNode, kNoNode, kNoNode};
  double value = 0;
  bool timed = false;   // depends on t
  unsigned inputs = 0;  // bit k: depends on Input k

  bool reads(Input kind) const { return inputs >> static_cast<unsigned>(kind) & 1; }
  bool depends_on_state() const { return reads(Input::state); }
  bool reads_no_input() const { return inputs == 0; }  // so it is the same for all paths
};

class Graph;

// A node with its graph, so that formulae can be written with operators (see algebra.hpp).
struct Expr {
  Graph* graph = nullptr;
  NodeId id = kNoNode;

  inline Node node() const;
  inline std::optional<double> constant() const;
  inline bool is(double value) const;
};
using Exprs = std::vector<Expr>;

struct Entry {
  std::size_t row;
  std::size_t column;
  Expr value;
};
using SparseMatrix = std::vector<Entry>;

}  // namespace levysde
