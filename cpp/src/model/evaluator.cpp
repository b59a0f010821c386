#include "levysde/model/evaluator.hpp"

#include <numeric>
#include <stdexcept>

#include "levysde/interrupt.hpp"

namespace levysde {

Evaluator::Evaluator(const Exprs& formulae, const Exprs& leaves) : tape_(formulae, nullptr) {
  first_rows_[0] = 1;
  for (std::size_t kind = 0; kind < kInputKinds; ++kind)
    first_rows_[kind + 1] = first_rows_[kind] + tape_.extent(static_cast<Input>(kind));

  const auto row_of = [&](Op op, const std::array<NodeId, 3>& operands) -> std::size_t {
    return op == Op::time ? 0 : first_rows_[operands[0]] + operands[1];
  };
  std::vector<bool> awaited(first_rows_.back());
  for (const auto& [op, operands] : tape_.program().code) {
    if (op == Op::time || op == Op::input) awaited[row_of(op, operands)] = true;
  }
  for (const Expr& leaf : leaves) {
    const Node node = leaf.node();
    if (node.op != Op::time && node.op != Op::input) throw std::invalid_argument("not a leaf");
    const std::size_t row = row_of(node.op, node.operands);
    const bool read =
        (node.op == Op::time || row < first_rows_[node.operands[0] + 1]) && awaited[row];
    rows_.push_back(read ? row : kUnread);
    if (read) awaited[row] = false;
  }
  if (std::find(awaited.begin(), awaited.end(), true) != awaited.end())
    throw std::invalid_argument("the formulae read a leaf that is not listed");
}

void Evaluator::run(const std::vector<Values>& leaves, std::size_t count, double* outputs,
                    std::size_t n_sums, double* sums) const {
  // Rows stay in the first cache, unless each run of the tape pays for a call to Python.
  const std::size_t room = tape_.needs().callback ? 1 << 19 : 1 << 12, least = 64;
  const std::size_t stride =
      padded(std::min(std::max(room / scratch_rows(), least), std::max<std::size_t>(count, 1)));
  Aligned<double> scratch(scratch_rows() * stride);
  const std::size_t n_rows = n_outputs() - n_sums;
  std::vector<double> totals(n_sums * stride);  // by lane, so that no addition waits for another
  for (std::size_t first = 0; first < count; first += stride) {
    const std::size_t part = std::min(stride, count - first);
    const double* const results = run_part(leaves, first, part, stride, scratch.data(), first == 0);
    for (std::size_t j = 0; j < n_rows; ++j)
      std::copy_n(results + j * stride, part, outputs + j * count + first);
    for (std::size_t at = 0; at < totals.size(); at += stride) {
      for (std::size_t k = at; k < at + part; ++k) totals[k] += results[n_rows * stride + k];
    }
    if (first / stride % 1024 == 1023) check_interrupt();
  }
  for (std::size_t j = 0; j < n_sums; ++j)
    sums[j] = std::accumulate(&totals[j * stride], totals.data() + (j + 1) * stride, 0.0);
}

double* Evaluator::run_part(const std::vector<Values>& leaves, std::size_t first, std::size_t count,
                            std::size_t stride, double* scratch, bool is_new) const {
  Frame frame{count, stride, scratch};
  for (std::size_t kind = 0; kind < kInputKinds; ++kind)
    frame.inputs[kind] = scratch + first_rows_[kind] * stride;
  for (std::size_t k = 0; k < rows_.size(); ++k) {
    if (rows_[k] == kUnread) continue;
    double* const row = scratch + rows_[k] * stride;
    if (!leaves[k].shared) std::copy_n(leaves[k].data + first, count, row);
    if (leaves[k].shared && is_new) std::fill_n(row, stride, *leaves[k].data);
  }
  double* const results = scratch + first_rows_.back() * stride;
  tape_.run(frame, results, results + n_outputs() * stride);
  return results;
}

}  // namespace levysde
