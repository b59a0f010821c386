// The expression graph. Nodes are simplified and shared as they are made, and an operand always
// has a smaller id than its user.
#pragma once

#include <array>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <unordered_map>
#include <vector>

#include "levysde/model/external.hpp"

namespace levysde {

inline constexpr std::size_t kMaxNodes = 8'000'000;

struct Call {
  std::shared_ptr<const External> function;
  std::vector<NodeId> arguments;
  std::size_t n_results;
};

class Graph {
 public:
  Expr operator[](NodeId id);
  Expr constant(double value);
  Expr time();
  Expr input(Input kind, std::size_t index);
  Exprs inputs(Input kind, std::size_t count);
  Expr apply(Op op, Expr a, Expr b = {}, Expr c = {});
  // A native function of constants is evaluated at once.
  Exprs call(std::shared_ptr<const External> function, const Exprs& arguments,
             std::size_t n_results);

  const std::vector<Node>& nodes() const { return nodes_; }
  const std::vector<Call>& calls() const { return calls_; }
  // Rebuilds a graph from the two lists above, with the same ids.
  static Graph restore(std::vector<Node> nodes, std::vector<Call> calls);

  template <class Visit>
  void for_each_operand(NodeId id, Visit visit) const {
    const Node& node = nodes_[id];
    if (node.op == Op::result) visit(node.operands[0]);
    if (node.op == Op::call) {
      for (const NodeId argument : calls_[node.operands[0]].arguments) visit(argument);
    }
    for (int k = 0, n = arity(node.op); k < n; ++k) visit(node.operands[k]);
  }

  // The nodes that `roots` need, operands first.
  std::vector<NodeId> reachable(const Exprs& roots) const;

  // Remakes `roots` from the leaves up, putting change(original, remade) in the place of each node.
  Exprs rewrite(const Exprs& roots, const std::function<Expr(Expr, Expr)>& change);
  // Puts values[k] in the place of leaves[k], all at once.
  Exprs substitute(const Exprs& roots, const Exprs& leaves, const Exprs& values);
  Exprs substitute_state(const Exprs& roots, const Exprs& state);

 private:
  NodeId& slot_of(const Node& node);
  Expr intern(Node node);

  std::vector<Node> nodes_;
  std::vector<Call> calls_;
  std::vector<NodeId> slots_;  // a hash table of the nodes, open and at most half full
  std::map<std::pair<const External*, std::vector<NodeId>>, NodeId> known_calls_;
};

inline Node Expr::node() const { return graph->nodes()[id]; }

inline std::optional<double> Expr::constant() const {
  const Node& found = graph->nodes()[id];
  return found.op == Op::constant ? std::optional(found.value) : std::nullopt;
}

inline bool Expr::is(double value) const { return constant() == value; }

}  // namespace levysde
