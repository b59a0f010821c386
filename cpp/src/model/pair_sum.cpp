#include <cmath>
#include <stdexcept>

#include "levysde/interrupt.hpp"
#include "levysde/model/coupling.hpp"
#include "levysde/model/derivative.hpp"
#include "levysde/model/workspace.hpp"

namespace levysde {
namespace {

constexpr std::size_t kStride = 128;

Exprs expressions(Graph& graph, const std::vector<NodeId>& ids) {
  Exprs all;
  for (const NodeId id : ids) all.push_back(graph[id]);
  return all;
}

// Remakes some expressions in another graph, with other values for their leaves.
class Copier {
 public:
  Copier(const Exprs& roots, const std::vector<NodeId>& leaves)
      : from_(*roots.at(0).graph), roots_(roots), leaves_(leaves), order_(from_.reachable(roots)) {}

  Exprs operator()(const Exprs& values) const {
    Graph& to = *values.at(0).graph;
    Exprs made(from_.nodes().size());
    std::map<NodeId, Exprs> results;
    for (std::size_t k = 0; k < leaves_.size(); ++k) made.at(leaves_[k]) = values[k];
    for (const NodeId id : order_) {
      if (made[id].graph) continue;
      const Node& node = from_.nodes()[id];
      Exprs operands;
      from_.for_each_operand(id, [&](NodeId operand) { operands.push_back(made[operand]); });
      if (node.op == Op::constant) {
        made[id] = to.constant(node.value);
      } else if (node.op == Op::call) {
        const Call& call = from_.calls()[node.operands[0]];
        results[id] = to.call(call.function, operands, call.n_results);
      } else if (node.op == Op::result) {
        made[id] = results[node.operands[0]][node.operands[1]];
      } else {
        operands.resize(3);
        made[id] = to.apply(node.op, operands[0], operands[1], operands[2]);
      }
    }
    Exprs copies;
    for (const Expr& root : roots_) copies.push_back(made[root.id]);
    return copies;
  }

 private:
  const Graph& from_;
  Exprs roots_;
  const std::vector<NodeId>& leaves_;
  std::vector<NodeId> order_;
};

}  // namespace

PairSum::PairSum(Terms terms) : terms_(std::move(terms)) {
  auto& [n_rows, n_columns, graph, formulae, leaves, roles, tables] = terms_;
  std::size_t n_tables = 0;
  for (const Role role : roles) {
    firsts_.push_back(role == Role::table ? n_tables++ : n_arguments_);
    n_arguments_ += role == Role::row      ? n_rows
                    : role == Role::column ? n_columns
                                           : role == Role::shared;
  }
  bool valid = roles.size() == leaves.size() && n_tables == tables.size() && n_arguments_ > 0;
  for (const Eigen::MatrixXd& table : tables)
    valid &= std::size_t(table.rows()) == n_rows && std::size_t(table.cols()) == n_columns;
  if (!valid) throw std::invalid_argument("the leaves of a sum over pairs must match their values");

  // In a graph of its own, leaf k is the state's component k.
  const auto own = std::make_shared<Graph>();
  const Exprs inputs = own->inputs(Input::state, leaves.size());
  const Exprs copies = Copier(expressions(*graph, formulae), leaves)(inputs);
  graph = own;
  for (std::size_t k = 0; k < copies.size(); ++k) formulae[k] = copies[k].id;
  for (std::size_t k = 0; k < inputs.size(); ++k) leaves[k] = inputs[k].id;
  for (const Entry& entry : jacobian(copies, {}, Differences::central)) {
    if (roles[entry.column] != Role::table) derivatives_.push_back(entry);
  }
  TimeColumns columns(*own);
  values_ = Tape(copies, &columns);
  derivative_values_ = Tape(values_of(derivatives_), &columns);
  if (values_.needs().callback || columns.expressions().size() > 1)
    throw std::invalid_argument("the terms of a sum over pairs must be native");
}

bool PairSum::accepts(std::size_t n_arguments, std::size_t n_results) const {
  return n_arguments == n_arguments_ && n_results == terms_.formulae.size() * terms_.n_rows;
}

std::size_t PairSum::argument_of(std::size_t leaf, std::size_t i, std::size_t j) const {
  const Role role = terms_.roles[leaf];
  return firsts_[leaf] + (role == Role::row ? i : role == Role::column ? j : 0);
}

// Calls visit(first row, rows, column, outputs), with the lanes along the rows.
template <class Visit>
void PairSum::sweep(const Tape& tape, const double* arguments, std::size_t stride,
                    Visit visit) const {
  const std::size_t n_leaves = terms_.leaves.size(), n_outputs = tape.program().outputs.size();
  Workspace<Tape> space((n_leaves + n_outputs + tape.needs().rows) * kStride);
  double* const outputs = space.data() + n_leaves * kStride;
  for (std::size_t first = 0; first < terms_.n_rows; first += kStride) {
    check_interrupt();
    const std::size_t count = std::min(kStride, terms_.n_rows - first);
    const Frame frame = Frame{count, kStride}.with(Input::state, space.data());
    for (std::size_t j = 0; j < terms_.n_columns; ++j) {
      for (std::size_t leaf = 0; leaf < n_leaves; ++leaf) {
        double* const row = space.data() + leaf * kStride;
        const Role role = terms_.roles[leaf];
        if (role == Role::table) {
          std::copy_n(&terms_.tables[firsts_[leaf]](first, j), count, row);
        } else if (role == Role::column) {
          std::fill_n(row, padded(count), arguments[argument_of(leaf, 0, j) * stride]);
        } else if (j == 0) {
          for (std::size_t i = 0; i < count; ++i)
            row[i] = arguments[argument_of(leaf, first + i, 0) * stride];
        }
      }
      tape.run(frame, outputs, outputs + n_outputs * kStride);
      visit(first, count, j, outputs);
    }
  }
}

void PairSum::operator()(const CallRows& rows) const {
  const std::size_t n_formulae = terms_.formulae.size(), n_rows = terms_.n_rows;
  const std::size_t length = padded(n_rows);
  Workspace<PairSum> space(n_formulae * length);
  double* const sums = space.data();
  for (std::size_t lane = 0; lane < padded(rows.count); ++lane) {
    bool live = lane < rows.count;
    for (std::size_t j = 0; live && j < rows.n_arguments; ++j)
      live = !std::isnan(rows.arguments[j * rows.stride + lane]);
    std::fill_n(sums, n_formulae * length, live ? 0 : kNaN);
    const auto add = [&](std::size_t first, std::size_t count, std::size_t, const double* terms) {
      for (std::size_t k = 0; k < n_formulae; ++k, terms += kStride) {
        double* const sum = sums + k * length + first;
        add_rows(sum, sum, terms, count);
      }
    };
    if (live) sweep(values_, rows.arguments + lane, rows.stride, add);
    for (std::size_t k = 0; k < n_formulae; ++k) {
      for (std::size_t i = 0; i < n_rows; ++i)
        rows.results[(k * n_rows + i) * rows.stride + lane] = sums[k * length + i];
    }
  }
}

// A distance has no slope between a particle and itself.
void PairSum::add_slopes(const double* arguments, RowMajorMatrix& slopes) const {
  sweep(derivative_values_, arguments, 1,
        [&](std::size_t first, std::size_t count, std::size_t j, const double* values) {
          for (const Entry& entry : derivatives_) {
            for (std::size_t i = first; i < first + count; ++i) {
              if (const double slope = values[i - first]; std::isfinite(slope))
                slopes(entry.row * terms_.n_rows + i, argument_of(entry.column, i, j)) += slope;
            }
            values += kStride;
          }
        });
}

Exprs PairSum::leaves_at(const Exprs& arguments, std::size_t i, std::size_t j) const {
  if (i >= terms_.n_rows || j >= terms_.n_columns) throw std::out_of_range("no such pair");
  Exprs values;
  for (std::size_t leaf = 0; leaf < firsts_.size(); ++leaf) {
    values.push_back(terms_.roles[leaf] == Role::table
                         ? arguments.at(0).graph->constant(terms_.tables[firsts_[leaf]](i, j))
                         : arguments.at(argument_of(leaf, i, j)));
  }
  return values;
}

Exprs PairSum::expand(const Exprs& arguments, const std::vector<std::uint32_t>& rows,
                      const std::vector<std::uint32_t>& columns) const {
  const Copier copy(expressions(*terms_.graph, terms_.formulae), terms_.leaves);
  Exprs all;
  for (std::size_t k = 0; k < rows.size(); ++k) {
    for (const Expr& term : copy(leaves_at(arguments, rows[k], columns.at(k)))) all.push_back(term);
  }
  return all;
}

std::optional<SparseMatrix> PairSum::slopes(const Exprs& arguments, const Exprs&) const {
  SparseMatrix matrix;
  if (derivatives_.empty()) return matrix;
  const Copier copy(values_of(derivatives_), terms_.leaves);
  for (std::size_t i = 0; i < terms_.n_rows; ++i) {
    for (std::size_t j = 0; j < terms_.n_columns; ++j) {
      const Exprs values = copy(leaves_at(arguments, i, j));
      for (std::size_t k = 0; k < values.size(); ++k) {
        const Entry& of = derivatives_[k];
        matrix.push_back({of.row * terms_.n_rows + i, argument_of(of.column, i, j), values[k]});
      }
    }
  }
  return matrix;
}

}  // namespace levysde
