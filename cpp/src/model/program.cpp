// From graph to linear form: fuses multiply-adds, and orders the work depth first.
#include "levysde/model/program.hpp"

#include <algorithm>

#include "levysde/interrupt.hpp"
#include "levysde/model/simplify.hpp"

namespace levysde {
namespace {

class Lineariser {
 public:
  Lineariser(Program& program, const Exprs& outputs, TimeColumns* columns)
      : program_(program), graph_(*outputs[0].graph), columns_(columns) {
    const std::vector<NodeId> needed = graph_.reachable(outputs);
    slots_.resize(needed.back() + 1);
    for (const NodeId id : needed) {
      graph_.for_each_operand(id, [&](NodeId operand) { ++slots_[operand].users; });
      const Node& node = graph_.nodes()[id];
      if (node.op == Op::sin) slots_[node.operands[0]].sine = id;
      if (node.op == Op::cos) slots_[node.operands[0]].cosine = id;
    }
    for (const Expr& output : outputs) ++slots_[output.id].users;
    for (const Expr& output : outputs) {
      write_tree(output.id);
      program.outputs.push_back(value_of(output.id));
    }
  }

 private:
  struct Slot {
    std::int32_t value = -1;
    std::int32_t users = 0;
    NodeId sine = kNoNode, cosine = kNoNode;  // of this node
  };

  bool is_leaf(const Node& node) const {
    return node.op == Op::constant || node.op == Op::time || node.op == Op::input ||
           (columns_ && node.reads_no_input());
  }

  bool is_ready(NodeId id) const { return slots_[id].value >= 0 || is_leaf(graph_.nodes()[id]); }

  bool can_absorb(NodeId id, Op op) const {
    return graph_.nodes()[id].op == op && slots_[id].users == 1 && !is_ready(id);
  }

  // The node as one instruction, with a product that only it uses taken in.
  Node fused(NodeId id) const {
    const Node& node = graph_.nodes()[id];
    if (node.op != Op::add && node.op != Op::subtract) return node;
    for (const int k : {1, 0}) {
      NodeId part = node.operands[k];
      Op op = node.op == Op::add ? Op::madd : k == 0 ? Op::msub : Op::nmadd;
      if (node.op == Op::add && can_absorb(part, Op::absolute)) {
        part = graph_.nodes()[part].operands[0];
        op = Op::abs_madd;
      }
      if (!can_absorb(part, Op::multiply)) continue;
      const auto& factors = graph_.nodes()[part].operands;
      return {op, {factors[0], factors[1], node.operands[1 - k]}};
    }
    return node;
  }

  // Iterative, since a long sum is as deep as it is long.
  void write_tree(NodeId root) {
    std::vector<NodeId> stack{root};
    while (!stack.empty()) {
      const NodeId id = stack.back();
      if (is_ready(id)) {
        stack.pop_back();
        continue;
      }
      const std::size_t depth = stack.size();
      const auto require = [&](NodeId operand) {
        if (!is_ready(operand)) stack.push_back(operand);
      };
      const Node node = fused(id);
      if (arity(node.op) == 0) graph_.for_each_operand(id, require);
      for (int k = arity(node.op); k-- > 0;) require(node.operands[k]);
      if (stack.size() == depth) write(id, node);
    }
  }

  void write(NodeId id, Node node) {
    auto& operands = node.operands;
    if (node.op == Op::call) {
      const Call& call = graph_.calls()[operands[0]];
      Program::Site site{call.function, {}, call.n_results};
      for (const NodeId argument : call.arguments) site.arguments.push_back(value_of(argument));
      operands[0] = static_cast<std::int32_t>(program_.sites.size());
      program_.sites.push_back(std::move(site));
    } else if (node.op == Op::result) {
      operands[0] = slots_[operands[0]].value;
    } else if (node.op == Op::sin || node.op == Op::cos) {
      if (write_both_waves(operands[0])) return;
    }
    // The graph orders these by age, and a constant's age depends on whether its value came before.
    const bool commutes = node.op == Op::add || node.op == Op::multiply || node.op == Op::madd ||
                          node.op == Op::msub || node.op == Op::nmadd || node.op == Op::abs_madd;
    if (commutes && graph_[operands[0]].constant()) std::swap(operands[0], operands[1]);
    for (int k = 0; k < arity(node.op); ++k) operands[k] = value_of(operands[k]);
    slots_[id].value = emit(id, node.op, operands[0], operands[1], operands[2]);
  }

  // A sine in a drift brings the cosine into its Jacobian, and they share most of their work.
  bool write_both_waves(NodeId angle) {
    const NodeId sine = slots_[angle].sine, cosine = slots_[angle].cosine;
    if (sine == kNoNode || cosine == kNoNode) return false;
    const std::int32_t value = value_of(angle);
    slots_[sine].value =
        emit(sine, Op::sin, value, static_cast<std::int32_t>(program_.code.size() + 1));
    slots_[cosine].value = emit(cosine, Op::cos, value);
    return true;
  }

  // Leaves are written where they are first used.
  std::int32_t value_of(NodeId id) {
    const Node node = graph_.nodes()[id];
    if (node.op == Op::constant) {
      program_.constants.push_back(node.value);
      return emit(id, Op::constant, static_cast<std::int32_t>(program_.constants.size() - 1));
    }
    if (slots_[id].value >= 0) return slots_[id].value;
    if (node.op == Op::input)
      return slots_[id].value = emit(id, Op::input, node.operands[0], node.operands[1]);
    const std::size_t column = columns_ ? columns_->column_of(graph_[id]) : 0;
    return slots_[id].value = emit(id, Op::time, static_cast<std::int32_t>(column));
  }

  std::int32_t emit(NodeId id, Op op, std::int32_t a, std::int32_t b = -1, std::int32_t c = -1) {
    program_.nodes.push_back(id);
    program_.code.push_back({op, {a, b, c}});
    if (program_.code.size() % 65536 == 0) check_interrupt();
    return static_cast<std::int32_t>(program_.code.size() - 1);
  }

  Program& program_;
  Graph& graph_;
  TimeColumns* columns_;
  std::vector<Slot> slots_;
};

}  // namespace

std::size_t TimeColumns::column_of(Expr expression) {
  const bool is_time = expression.id == expressions_[0].id;
  const auto [found, fresh] =
      columns_.try_emplace(expression.id, is_time ? 0 : expressions_.size());
  if (fresh && !is_time) expressions_.push_back(expression);
  return found->second;
}

Program::Program(const Exprs& expressions, TimeColumns* columns) : lanes_are_times(!columns) {
  if (!expressions.empty()) Lineariser(*this, expand_powers(expressions), columns);
}

unsigned Program::scalar_operands(const Instruction& instruction) const {
  unsigned scalars = 0;
  for (int k = 0; k < arity(instruction.op); ++k)
    scalars |= unsigned{is_scalar(instruction.operands[k])} << k;
  return scalars;
}

std::vector<Row> Program::inputs() const {
  std::vector<Row> rows;
  for (const auto& [op, operands] : code) {
    if (op == Op::input) rows.push_back(Row::of({op, operands}));
  }
  return rows;
}

}  // namespace levysde
