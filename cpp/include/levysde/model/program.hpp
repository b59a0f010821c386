// Expressions in linear form: the operations that a tape or machine code carries out, in order.
// Every choice that affects rounding is made here, so all back ends give the same bits.
#pragma once

#include "levysde/model/graph.hpp"

namespace levysde {

// The expressions of t alone that a set of programs needs. Column 0 is t itself.
class TimeColumns {
 public:
  explicit TimeColumns(Graph& graph) : expressions_{graph.time()} {}
  std::size_t column_of(Expr expression);
  const Exprs& expressions() const { return expressions_; }
  // Whether any program reads a column.
  bool needed() const { return !columns_.empty(); }

 private:
  Exprs expressions_;
  std::unordered_map<NodeId, std::size_t> columns_;
};

// One row of lanes among the inputs.
struct Row {
  Input kind;
  std::uint32_t index;

  static Row of(const Node& input) {
    return {static_cast<Input>(input.operands[0]), static_cast<std::uint32_t>(input.operands[1])};
  }
  bool operator<(Row other) const {
    return kind != other.kind ? kind < other.kind : index < other.index;
  }
  bool operator==(Row other) const { return kind == other.kind && index == other.index; }
};

struct Program {
  // A value is named by its instruction's place in `code`, and so are operands, except in
  //   constant: {index in constants}   time: {column}   input: {kind, index}
  //   call: {index in sites}           result: {call, index}
  // A sine whose second operand is set is followed by that value, the cosine of the same angle.
  struct Instruction {
    Op op;
    std::array<std::int32_t, 3> operands;
  };
  struct Site {
    std::shared_ptr<const External> function;
    std::vector<std::int32_t> arguments;
    std::size_t n_results;
  };

  Program() = default;
  // Leaves whatever depends on t alone to `columns`. Without them the lanes are times, and the
  // expressions may read no input.
  Program(const Exprs& expressions, TimeColumns* columns);

  // Whether a value is one number for all lanes.
  bool is_scalar(std::int32_t value) const {
    return code[value].op == Op::constant || (code[value].op == Op::time && !lanes_are_times);
  }
  // Bit k says that operand k is a scalar: what kernel_for asks.
  unsigned scalar_operands(const Instruction& instruction) const;
  static bool gives_cosine(const Instruction& instruction) {
    return instruction.op == Op::sin && instruction.operands[1] >= 0;
  }
  std::vector<Row> inputs() const;

  std::vector<Instruction> code;
  std::vector<NodeId> nodes;      // the one that each instruction stands for
  std::vector<double> constants;  // one for each use, so that `code` doesn't depend on their values
  std::vector<Site> sites;
  std::vector<std::int32_t> outputs;
  bool lanes_are_times = false;
};

}  // namespace levysde
