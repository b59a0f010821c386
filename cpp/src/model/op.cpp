// The kernels, made from the table of operations.
#include "levysde/model/op.hpp"

#include <stdexcept>
#include <string>
#include <utility>

#include "operations.hpp"

namespace levysde {
namespace {

using operations::kTable;
constexpr std::size_t kRows = std::size(kTable);

constexpr auto kRowOf = [] {
  std::array<std::uint8_t, kRows> rows{};
  for (std::size_t row = 0; row < kRows; ++row)
    rows[static_cast<std::size_t>(kTable[row].op)] = row;
  return rows;
}();

std::size_t row_of(Op op) { return kRowOf.at(static_cast<std::size_t>(op)); }

template <std::size_t Row, class T>
inline T value_of(T a, [[maybe_unused]] T b, [[maybe_unused]] T c) {
  constexpr auto value = std::get<kTable[Row].value.index()>(kTable[Row].value);
  if constexpr (kTable[Row].arity() == 1) return value(a);
  if constexpr (kTable[Row].arity() == 2) return value(a, b);
  if constexpr (kTable[Row].arity() == 3) return value(a, b, c);
}

template <std::size_t Row, unsigned Uniform>
[[gnu::flatten]] void kernel(double* out, const double* a, const double* b, const double* c,
                             std::size_t count) {
  constexpr int n = kTable[Row].arity();
  if constexpr (kTable[Row].lane_by_lane()) {
    for (std::size_t i = 0; i < count; ++i) {
      out[i] = value_of<Row>(a[Uniform & 1 ? 0 : i], n > 1 ? b[Uniform & 2 ? 0 : i] : 0.0, 0.0);
    }
  } else {
    const Pack same_a = splat(Uniform & 1 ? *a : 0);
    const Pack same_b = splat(Uniform & 2 ? *b : 0);
    const Pack same_c = splat(Uniform & 4 ? *c : 0);
    const auto apply_at = [&](std::size_t i) {
      store(out + i, value_of<Row>(Uniform & 1 ? same_a : load(a + i),
                                   Uniform & 2 || n < 2 ? same_b : load(b + i),
                                   Uniform & 4 || n < 3 ? same_c : load(c + i)));
    };
    std::size_t i = 0;
    if constexpr (kTable[Row].cheap) {
      for (; i + 3 * kLanes < count; i += 4 * kLanes) {
        apply_at(i), apply_at(i + kLanes), apply_at(i + 2 * kLanes), apply_at(i + 3 * kLanes);
      }
    }
#pragma GCC unroll 1
    for (; i < count; i += kLanes) apply_at(i);
  }
}

[[gnu::flatten]] void sine_and_cosine(double* out, const double* a, const double*, const double* c,
                                      std::size_t count) {
  for (std::size_t i = 0; i < count; i += kLanes) {
    const lane_math::Quadrant angle(load(a + i));
    store(out + i, angle.sin());
    store(const_cast<double*>(c) + i, angle.cos());
  }
}

// Entry 8 * row + uniform. Only `copy` is ever asked for with every operand uniform.
template <std::size_t Index>
constexpr Kernel kernel_at() {
  constexpr std::size_t row = Index / 8;
  constexpr unsigned uniform = Index % 8, all = (1u << kTable[row].arity()) - 1;
  if constexpr (uniform < all || (kTable[row].op == Op::copy && uniform == all)) {
    return kernel<row, uniform>;
  }
  return nullptr;
}

template <std::size_t... Indices>
constexpr std::array<Kernel, sizeof...(Indices)> kernels_at(std::index_sequence<Indices...>) {
  return {kernel_at<Indices>()...};
}

constexpr auto kKernels = kernels_at(std::make_index_sequence<8 * kRows>{});

}  // namespace

std::vector<Op> all_operations() {
  std::vector<Op> all;
  for (const auto& operation : kTable) all.push_back(operation.op);
  return all;
}

const char* name_of(Op op) { return kTable[row_of(op)].name; }

int arity(Op op) { return kTable[row_of(op)].arity(); }

Slope slope_of(Expr e, int k) {
  const Node node = e.node();
  const auto slope = kTable[row_of(node.op)].slope;
  if (!slope) throw std::logic_error(std::string(name_of(node.op)) + " has no derivative");
  const auto [a, b, c] = node.operands;
  return slope({e, {e.graph, a}, {e.graph, b}, {e.graph, c}, k});
}

Kernel kernel_for(Op op, unsigned uniform) {
  const Kernel found = kKernels.at(8 * row_of(op) + uniform);
  if (!found) throw std::logic_error("no kernel for this operation");
  return found;
}

Kernel sine_and_cosine_kernel() { return sine_and_cosine; }

double apply(Op op, double a, double b, double c) {
  double rows[4][kLanes];
  store(rows[0], splat(a)), store(rows[1], splat(b)), store(rows[2], splat(c));
  kernel_for(op, 0)(rows[3], rows[0], rows[1], rows[2], 1);
  return rows[3][0];
}

}  // namespace levysde
