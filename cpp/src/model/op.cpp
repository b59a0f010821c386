#include "levysde/model/op.hpp"

#include <stdexcept>
#include <string>

#include "operations.hpp"

namespace levysde {
namespace {

struct Facts {
  const char* name;
  int arity;
  Slope (*slope)(operations::At);
};

// Taken out at compile time, so that the values' code is not needed here.
constexpr auto kFacts = [] {
  std::array<Facts, std::size(operations::kTable)> facts{};
  static_assert(std::size(operations::kTable) <= kMaxOperations);
  for (const auto& row : operations::kTable)
    facts[static_cast<std::size_t>(row.op)] = {row.name, row.arity(), row.slope};
  return facts;
}();

const Facts& facts_of(Op op) { return kFacts.at(static_cast<std::size_t>(op)); }

}  // namespace

std::vector<Op> all_operations() {
  std::vector<Op> all;
  for (std::size_t k = 0; k < kFacts.size(); ++k) all.push_back(static_cast<Op>(k));
  return all;
}

const char* name_of(Op op) { return facts_of(op).name; }

int arity(Op op) { return facts_of(op).arity; }

Slope slope_of(Expr e, int k) {
  const Node node = e.node();
  const auto slope = facts_of(node.op).slope;
  if (!slope) throw std::logic_error(std::string(name_of(node.op)) + " has no derivative");
  const auto [a, b, c] = node.operands;
  return slope({e, {e.graph, a}, {e.graph, b}, {e.graph, c}, k});
}

Kernel kernel_for(Op op, unsigned uniform) {
  const Kernel found = kernels().operations[static_cast<std::size_t>(op)][uniform];
  if (!found) throw std::logic_error("no kernel for this operation");
  return found;
}

Kernel sine_and_cosine_kernel() { return kernels().sine_and_cosine; }

double apply(Op op, double a, double b, double c) {
  double rows[4][kWidestPacket];
  for (std::size_t i = 0; i < kWidestPacket; ++i) rows[0][i] = a, rows[1][i] = b, rows[2][i] = c;
  kernel_for(op, 0)(rows[3], rows[0], rows[1], rows[2], 1);
  return rows[3][0];
}

}  // namespace levysde
