// The kernels, made from the table of operations.
#include "operations.hpp"

#include <utility>

#include "parts.hpp"

namespace levysde {
namespace {

using operations::kTable;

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

// Each handler of one path ends by jumping to the next, and hands its result on in a packet: the
// way through memory would take longer than most operations do.
using Scalar = const ScalarInstruction*;

Scalar run_from(Scalar i, double* r, Pack last) {
  return reinterpret_cast<Scalar (*)(Scalar, double*, Pack)>(i->handler)(i, r, last);
}

template <std::size_t Row>
Scalar on_last(Scalar i, double* r, Pack a) {
  Pack value;
  if constexpr (kTable[Row].lane_by_lane()) {
    value = splat(value_of<Row>(a[0], r[i->b], 0.0));
  } else {
    value = value_of<Row>(a, splat(r[i->b]), splat(r[i->c]));
  }
  r[i->out] = value[0];
  return run_from(i + 1, r, value);
}

template <std::size_t Row>
Scalar on_register(Scalar i, double* r, Pack) {
  return on_last<Row>(i, r, splat(r[i->a]));
}

Scalar scalar_sine_and_cosine(Scalar i, double* r, Pack) {
  const lane_math::Quadrant angle(splat(r[i->a]));
  const Pack sine = angle.sin();
  r[i->out] = sine[0], r[i->out + 1] = angle.cos()[0];
  return run_from(i + 1, r, sine);
}

ScalarInstruction::Handler handler(Scalar (*function)(Scalar, double*, Pack)) {
  return reinterpret_cast<ScalarInstruction::Handler>(function);
}

template <std::size_t Row>
void enter_scalar(Kernels& table) {
  if constexpr (kTable[Row].arity() > 0) {
    auto& handlers = table.scalar_operations[static_cast<std::size_t>(kTable[Row].op)];
    handlers[0] = handler(on_register<Row>), handlers[1] = handler(on_last<Row>);
  }
}

template <std::size_t... Rows>
void enter_scalars(Kernels& table, std::index_sequence<Rows...>) {
  (enter_scalar<Rows>(table), ...);
  table.scalar_sine_and_cosine = handler(scalar_sine_and_cosine);
  table.scalar_stop = handler([](Scalar i, double*, Pack) { return i; });
  table.run_scalars = [](Scalar first, double* r) { return run_from(first, r, Pack{}); };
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
void enter(Kernels& table, std::index_sequence<Indices...>) {
  constexpr Kernel all[] = {kernel_at<Indices>()...};
  constexpr Op ops[] = {kTable[Indices / 8].op...};
  for (std::size_t i = 0; i < sizeof...(Indices); ++i)
    table.operations[static_cast<std::size_t>(ops[i])][i % 8] = all[i];
}

}  // namespace

void add_operations(Kernels& table) {
  enter(table, std::make_index_sequence<8 * std::size(kTable)>{});
  table.sine_and_cosine = sine_and_cosine;
  enter_scalars(table, std::make_index_sequence<std::size(kTable)>{});
}

}  // namespace levysde
