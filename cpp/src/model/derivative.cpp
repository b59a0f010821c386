#include "levysde/model/derivative.hpp"

#include <cmath>
#include <stdexcept>

#include "levysde/interrupt.hpp"

namespace levysde {
namespace {

// Reverse mode, one function at a time: a row costs what its own subgraph does, dense or sparse.
class Differentiator {
 public:
  // In the time if `timed`, and in the inputs whose bits are set.
  Differentiator(Graph& graph, bool timed, unsigned inputs, const Domain& domain,
                 Differences differences)
      : graph_(graph), timed_(timed), inputs_(inputs), domain_(domain), differences_(differences) {}

  // Calls found(leaf, derivative) for each leaf that the function depends on.
  template <class Found>
  void differentiate(Expr function, Found found) {
    check_interrupt();
    pass(function, {graph_.constant(1), false});
    while (!waiting_.empty()) {
      const auto [id, weight] = *waiting_.begin();
      waiting_.erase(waiting_.begin());
      const Node node = graph_.nodes()[id];
      if (node.op == Op::input || node.op == Op::time) {
        found(graph_[id], weight.value);
      } else if (node.op == Op::result) {
        pass_through_call(node, weight);
      } else {
        for (int k = 0; k < arity(node.op); ++k) {
          const Expr operand = graph_[node.operands[k]];
          if (varies(operand)) pass_along(operand, weight, slope_of(graph_[id], k));
        }
      }
    }
  }

 private:
  struct Weight {
    Expr value;
    bool masked;  // zero on a branch not taken, where what lies below may be NaN
  };

  bool varies(Expr e) const { return (e.node().inputs & inputs_) || (timed_ && e.node().timed); }

  void pass(Expr to, Weight weight) {
    if (!varies(to) || weight.value.is(0)) return;
    const auto [found, fresh] = waiting_.try_emplace(to.id, weight);
    if (!fresh)
      found->second = {found->second.value + weight.value, found->second.masked || weight.masked};
  }

  void pass_along(Expr to, Weight weight, Slope slope) {
    if (slope.kind == Slope::one_if) return pass(to, {where(slope.value, weight.value, 0), true});
    if (slope.kind == Slope::one_unless) {
      return pass(to, {where(slope.value, graph_.constant(0), weight.value), true});
    }
    const bool guard = weight.masked || slope.kind == Slope::may_be_infinite;
    pass(to,
         {guard ? along(weight.value, slope.value) : weight.value * slope.value, weight.masked});
  }

  void pass_through_call(const Node& result, Weight weight) {
    const NodeId index = graph_.nodes()[result.operands[0]].operands[0];
    std::vector<SparseMatrix>& rows = call_slopes_[index];
    if (rows.empty()) {
      const Call call = graph_.calls()[index];
      rows.resize(call.n_results);
      for (const Entry& entry : slopes_of(call)) rows.at(entry.row).push_back(entry);
    }
    for (const Entry& entry : rows[result.operands[1]]) {
      const Expr argument = graph_[graph_.calls()[index].arguments.at(entry.column)];
      if (varies(argument)) pass_along(argument, weight, entry.value);
    }
  }

  SparseMatrix slopes_of(const Call& call) {
    Exprs arguments;
    for (const NodeId id : call.arguments) arguments.push_back(graph_[id]);
    const Exprs results = graph_.call(call.function, arguments, call.n_results);
    if (auto exact = call.function->slopes(arguments, results)) return std::move(*exact);

    SparseMatrix quotients;
    for (std::size_t j = 0; j < arguments.size(); ++j) {
      if (!varies(arguments[j])) continue;
      const auto at = [&](Expr point) {
        Exprs moved = arguments;
        moved[j] = point;
        return graph_.call(call.function, moved, call.n_results);
      };
      const auto [from, to] = points_around(arguments[j]);
      const Exprs column = scaled(1.0 / (to - from), at(to) + scaled(-1.0, at(from)));
      for (std::size_t i = 0; i < column.size(); ++i) quotients.push_back({i, j, column[i]});
    }
    return quotients;
  }

  // Steps are relative, since a model's scale may be 1e-9 or 1e9.
  std::pair<Expr, Expr> points_around(Expr x) const {
    const Node node = x.node();
    const auto i = static_cast<std::size_t>(node.operands[1]);
    const bool bounded = node.op == Op::input && node.depends_on_state() && i < domain_.low.size();
    const double low = bounded ? domain_.low[i] : -INFINITY;
    const double high = bounded ? domain_.high.at(i) : INFINITY;
    if (differences_ == Differences::forward) {
      const Expr to = apply(Op::nudged, x);
      return {x, high < INFINITY ? where(to <= high, to, x - (to - x)) : to};
    }
    const Expr step = where(1e-290 < abs(x), 0x1p-17 * abs(x), 0x1p-27);
    return {low > -INFINITY ? maximum(x - step, low) : x - step,
            high < INFINITY ? minimum(x + step, high) : x + step};
  }

  Graph& graph_;
  bool timed_;
  unsigned inputs_;
  const Domain& domain_;
  Differences differences_;
  std::map<NodeId, Weight, std::greater<>> waiting_;         // users come before their operands
  std::map<NodeId, std::vector<SparseMatrix>> call_slopes_;  // by call, then by result
};

}  // namespace

SparseMatrix jacobian(const Exprs& functions, const Domain& domain, Differences differences,
                      Input kind) {
  SparseMatrix matrix;
  if (functions.empty()) return matrix;
  Differentiator differentiator(*functions[0].graph, false, 1u << static_cast<unsigned>(kind),
                                domain, differences);
  for (std::size_t row = 0; row < functions.size(); ++row) {
    differentiator.differentiate(functions[row], [&](Expr leaf, Expr slope) {
      matrix.push_back({row, static_cast<std::size_t>(leaf.node().operands[1]), slope});
    });
  }
  return matrix;
}

SparseMatrix derivatives(const Exprs& functions, const Exprs& leaves, const Domain& domain,
                         Differences differences) {
  SparseMatrix matrix;
  if (functions.empty()) return matrix;
  std::unordered_map<NodeId, std::size_t> columns;
  bool timed = false;
  unsigned inputs = 0;
  for (const Expr& leaf : leaves) {
    const Node node = leaf.node();
    if ((node.op != Op::input && node.op != Op::time) ||
        !columns.try_emplace(leaf.id, columns.size()).second) {
      throw std::invalid_argument("derivatives are taken in distinct inputs, or in the time");
    }
    timed |= node.timed;
    inputs |= node.inputs;
  }
  Differentiator differentiator(*functions[0].graph, timed, inputs, domain, differences);
  for (std::size_t row = 0; row < functions.size(); ++row) {
    differentiator.differentiate(functions[row], [&](Expr leaf, Expr slope) {
      if (columns.count(leaf.id)) matrix.push_back({row, columns[leaf.id], slope});
    });
  }
  return matrix;
}

}  // namespace levysde
