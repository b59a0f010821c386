#include "levysde/model/graph.hpp"

#include <algorithm>
#include <stdexcept>
#include <string>

#include "levysde/interrupt.hpp"
#include "levysde/lanes.hpp"
#include "levysde/model/simplify.hpp"

namespace levysde {

namespace {

std::uint64_t hash_of(const Node& node) {
  std::uint64_t hash = bit_cast<std::uint64_t>(node.value) + static_cast<std::uint64_t>(node.op);
  for (const NodeId operand : node.operands)
    hash = ((hash ^ hash >> 32) + operand) * 0x9E3779B97F4A7C15;
  return hash >> 32;
}

bool same(const Node& a, const Node& b) {
  return a.op == b.op && a.operands == b.operands &&
         bit_cast<std::uint64_t>(a.value) == bit_cast<std::uint64_t>(b.value);
}

Exprs call_on_constants(const External& function, const Exprs& arguments, std::size_t n_results) {
  const std::size_t n_arguments = arguments.size();
  const std::size_t stride = packet_size();
  Aligned<double> rows((n_arguments + n_results) * stride);
  for (std::size_t j = 0; j < n_arguments; ++j)
    std::fill_n(&rows[j * stride], stride, *arguments[j].constant());
  double* const values = rows.data() + n_arguments * stride;
  function({1, stride, n_arguments, n_results, rows.data(), values});
  Exprs results;
  for (std::size_t k = 0; k < n_results; ++k)
    results.push_back(arguments[0].graph->constant(values[k * stride]));
  return results;
}

}  // namespace

// The slot that holds this node's id, or the empty one where it belongs.
NodeId& Graph::slot_of(const Node& node) {
  for (std::uint64_t at = hash_of(node);; ++at) {
    NodeId& slot = slots_[at & (slots_.size() - 1)];
    if (slot == kNoNode || same(nodes_[slot], node)) return slot;
  }
}

Expr Graph::intern(Node node) {
  if (2 * nodes_.size() >= slots_.size()) {
    slots_.assign(std::max<std::size_t>(4 * slots_.size(), 64), kNoNode);
    for (std::size_t id = 0; id < nodes_.size(); ++id)
      slot_of(nodes_[id]) = static_cast<NodeId>(id);
  }
  NodeId& slot = slot_of(node);
  if (slot != kNoNode) return {this, slot};
  if (nodes_.size() >= kMaxNodes) {
    throw std::length_error("The model and its Jacobian need more than " +
                            std::to_string(kMaxNodes) +
                            " operations. Use a smaller or sparser model, or an explicit scheme.");
  }
  if (nodes_.size() % 4096 == 0) check_interrupt();
  const auto id = static_cast<NodeId>(nodes_.size());
  nodes_.push_back(node);
  for_each_operand(id, [&](NodeId operand) {
    nodes_[id].timed |= nodes_[operand].timed;
    nodes_[id].inputs |= nodes_[operand].inputs;
  });
  slot = id;
  return {this, id};
}

Expr Graph::operator[](NodeId id) {
  if (id < 0 || static_cast<std::size_t>(id) >= nodes_.size()) {
    throw std::out_of_range("no node " + std::to_string(id) + " in this graph");
  }
  return {this, id};
}

Expr Graph::constant(double value) {
  return intern({Op::constant, {kNoNode, kNoNode, kNoNode}, value});
}

Expr Graph::time() { return intern({Op::time, {kNoNode, kNoNode, kNoNode}, 0, true}); }

Expr Graph::input(Input kind, std::size_t index) {
  const auto group = static_cast<NodeId>(kind);
  return intern({Op::input, {group, static_cast<NodeId>(index), kNoNode}, 0, false, 1u << group});
}

Exprs Graph::inputs(Input kind, std::size_t count) {
  Exprs all;
  for (std::size_t i = 0; i < count; ++i) all.push_back(input(kind, i));
  return all;
}

Expr Graph::apply(Op op, Expr a, Expr b, Expr c) {
  const std::array<Expr, 3> operands{a, b, c};
  std::array<double, 3> values{};
  const int n = arity(op);
  bool all_constant = true;
  for (int k = 0; k < 3; ++k) {
    if (operands[k].graph != (k < n ? this : nullptr) || n == 0) {
      throw std::invalid_argument("wrong operands for this operation");
    }
    if (k >= n) continue;
    all_constant &= operands[k].constant().has_value();
    values[k] = nodes_[operands[k].id].value;
  }
  if (all_constant) return constant(levysde::apply(op, values[0], values[1], values[2]));
  if (const auto simpler = simplified(op, a, b, c)) return *simpler;
  if ((op == Op::add || op == Op::multiply) && b.id < a.id) std::swap(a, b);
  return intern({op, {a.id, b.id, c.id}});
}

Exprs Graph::call(std::shared_ptr<const External> function, const Exprs& arguments,
                  std::size_t n_results) {
  if (arguments.empty() || !function->accepts(arguments.size(), n_results)) {
    throw std::invalid_argument("wrong number of arguments or results for this function");
  }
  const auto is_constant = [](Expr e) { return e.constant().has_value(); };
  if (!function->is_callback() && std::all_of(arguments.begin(), arguments.end(), is_constant)) {
    return call_on_constants(*function, arguments, n_results);
  }
  std::vector<NodeId> ids;
  for (const Expr& argument : arguments) ids.push_back(argument.id);
  const auto [known, fresh] =
      known_calls_.try_emplace({function.get(), ids}, static_cast<NodeId>(calls_.size()));
  if (fresh) calls_.push_back({std::move(function), std::move(ids), n_results});
  const Expr site = intern({Op::call, {known->second, kNoNode, kNoNode}});
  Exprs results;
  for (std::size_t k = 0; k < n_results; ++k) {
    results.push_back(intern({Op::result, {site.id, static_cast<NodeId>(k), kNoNode}}));
  }
  return results;
}

Graph Graph::restore(std::vector<Node> nodes, std::vector<Call> calls) {
  Graph graph;
  graph.calls_ = std::move(calls);
  for (const Call& call : graph.calls_) {
    graph.known_calls_.try_emplace({call.function.get(), call.arguments},
                                   static_cast<NodeId>(&call - graph.calls_.data()));
  }
  for (const Node& node : nodes) graph.intern(node);
  return graph;
}

std::vector<NodeId> Graph::reachable(const Exprs& roots) const {
  // One bit for each node, so that the rest of a large graph is passed over 64 nodes at a time.
  std::vector<std::uint64_t> needed(nodes_.size() / 64 + 1);
  const auto need = [&](NodeId id) { needed[id / 64] |= std::uint64_t{1} << id % 64; };
  for (const Expr& root : roots) need(root.id);
  std::vector<NodeId> order;
  for (std::size_t word = needed.size(); word-- > 0;) {
    while (needed[word] != 0) {
      const int bit = 63 - __builtin_clzll(needed[word]);
      needed[word] ^= std::uint64_t{1} << bit;
      order.push_back(static_cast<NodeId>(64 * word + bit));
      for_each_operand(order.back(), need);
    }
  }
  std::reverse(order.begin(), order.end());
  return order;
}

Exprs Graph::rewrite(const Exprs& roots, const std::function<Expr(Expr, Expr)>& change) {
  // Left unfilled, so that only the nodes that the roots need cost anything.
  const std::unique_ptr<NodeId[]> remade(new NodeId[nodes_.size()]);
  std::unordered_map<NodeId, Exprs> results;
  Exprs operands;
  for (const NodeId id : reachable(roots)) {
    const Node node = nodes_[id];
    if (node.op == Op::result) {
      remade[id] = change({this, id}, results[node.operands[0]][node.operands[1]]).id;
      continue;
    }
    operands.clear();
    bool changed = false;
    for_each_operand(id, [&](NodeId operand) {
      operands.push_back({this, remade[operand]});
      changed |= remade[operand] != operand;
    });
    if (node.op == Op::call) {
      const Call& site = calls_[node.operands[0]];
      results[id] = call(site.function, operands, site.n_results);
      remade[id] = id;
    } else {
      operands.resize(3);
      const Expr same_op =
          changed ? apply(node.op, operands[0], operands[1], operands[2]) : Expr{this, id};
      remade[id] = change({this, id}, same_op).id;
    }
  }
  Exprs out;
  for (const Expr& root : roots) out.push_back({this, remade[root.id]});
  return out;
}

Exprs Graph::substitute(const Exprs& roots, const Exprs& leaves, const Exprs& values) {
  if (leaves.size() != values.size()) throw std::invalid_argument("each leaf needs one value");
  std::unordered_map<NodeId, Expr> value_of;
  for (std::size_t k = 0; k < leaves.size(); ++k) value_of[leaves[k].id] = values[k];
  return rewrite(roots, [&](Expr original, Expr remade) {
    const auto found = value_of.find(original.id);
    return found == value_of.end() ? remade : found->second;
  });
}

Exprs Graph::substitute_state(const Exprs& roots, const Exprs& state) {
  return rewrite(roots, [&](Expr original, Expr remade) {
    const Node node = original.node();
    return node.op == Op::input && node.depends_on_state() ? state.at(node.operands[1]) : remade;
  });
}

}  // namespace levysde
