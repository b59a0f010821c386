#include "levysde/engine/scalar_code.hpp"

#include <cmath>
#include <map>
#include <string_view>

namespace levysde {
namespace {

constexpr std::uint32_t kMostScalarRounds =
    256;  // a longer loop is the tape's, which answers Ctrl-C

}  // namespace

ScalarCode::ScalarCode(Listing& listing)
    : first_(static_cast<Register>(listing.scratch_rows * padded(1))) {
  static const std::map<std::string_view, Code> inlined{
      {"add", Code::add},           {"subtract", Code::subtract},
      {"multiply", Code::multiply}, {"divide", Code::divide},
      {"madd", Code::madd},         {"msub", Code::msub},
      {"nmadd", Code::nmadd},       {"abs_madd", Code::abs_madd},
      {"negative", Code::negative}, {"absolute", Code::absolute},
      {"minimum", Code::minimum},   {"maximum", Code::maximum},
      {"less", Code::less},         {"less_equal", Code::less_equal},
      {"where", Code::where},       {"excess", Code::excess},
      {"copy", Code::copy},         {"inverse_pivot", Code::inverse_pivot}};
  const auto& lines = listing.lines;
  Register next = first_;
  const auto emit = [&](Code code, Register a = 0, Register b = 0, Register c = 0) {
    code_.push_back({code, next, a, b, c});
    return next++;
  };
  const auto copy = [&](Register to, Register from) { code_.push_back({Code::copy, to, from}); };
  const auto scratch = [](std::size_t row) { return static_cast<Register>(row * padded(1)); };
  const auto row_in = [](const Listing::Line& line) {
    return Row{static_cast<Input>(line.operands[0]), static_cast<std::uint32_t>(line.operands[1])};
  };
  std::map<Row, Register> at_start, assigned, in_loop;
  const auto read = [&](Row row) {
    if (row.kind != Input::previous && assigned.count(row)) return assigned[row];
    if (row.kind == Input::previous) row.kind = Input::state;
    if (at_start.count(row)) return at_start[row];
    const bool is_noise =
        row.kind == Input::dB || row.kind == Input::dL || row.kind == Input::uniform;
    if (row.kind == Input::work) constants_.emplace_back(next, kNaN);
    if (row.kind != Input::work) (is_noise ? noises_ : loads_).push_back({next, row});
    return at_start[row] = next++;
  };

  std::vector<Register> values(lines.size());
  std::size_t loop = 0;
  for (std::size_t k = 0; k < lines.size(); ++k) {
    const std::string_view name = lines[k].name;
    const auto& operands = lines[k].operands;
    const auto number = [&](std::size_t j) { return static_cast<Register>(operands[j]); };
    const auto value = [&](std::size_t j) { return values[number(j)]; };
    if (name == "constant") {
      constants_.emplace_back(values[k] = next++, listing.constants[number(0)]);
    } else if (name == "time") {
      times_.push_back({values[k] = next++, number(0), number(1)});
    } else if (name == "input") {
      values[k] = read(row_in(lines[k]));
    } else if (name == "assign") {
      assigned[row_in(lines[k])] = value(2);
    } else if (name == "trajectory") {
      trajectory_.push_back(read(row_in(lines[k])));
    } else if (name == "require" || name == "pause") {
      emit(name == "pause" ? Code::pause : Code::require, value(0));
    } else if (name == "recall") {
      values[k] = emit(Code::recall, value(0));
    } else if (name == "remember") {
      emit(Code::remember, value(0), value(1));
    } else if (name == "result") {
      values[k] = value(0) + number(1);
    } else if (name == "call") {
      for (std::size_t j = 2; j < operands.size(); ++j)
        code_.push_back({Code::spread, scratch(j - 2), value(j)});
      emit(Code::call, 0, number(0));
      values[k] = next;
      for (Register j = 0; j < number(1); ++j) emit(Code::copy, scratch(operands.size() - 2 + j));
    } else if (name == "loop") {
      // The rows that it assigns get registers of their own, whether it runs or not.
      in_loop.clear();
      for (std::size_t j = k; lines[j].name != std::string_view("end_loop"); ++j) {
        if (lines[j].name != std::string_view("assign")) continue;
        const Row row = row_in(lines[j]);
        in_loop[row] = emit(Code::copy, read(row));
        assigned[row] = in_loop[row];
      }
      loop = code_.size();
      emit(Code::loop, value(0), 0, std::min(number(1), kMostScalarRounds));
    } else if (name == "end_loop") {
      const Register going = emit(Code::copy, value(0));
      for (const auto& [row, own] : in_loop) assigned[row] = emit(Code::copy, assigned[row]);
      for (const auto& [row, own] : in_loop) copy(own, std::exchange(assigned[row], own));
      code_[loop].b = static_cast<Register>(code_.size());
      emit(Code::end_loop, going, static_cast<Register>(loop));
    } else {
      const auto argument = [&](std::size_t j) { return value(j + 1 < operands.size() ? j : 0); };
      const auto found = inlined.find(name);
      values[k] = emit(found == inlined.end() ? Code::kernel : found->second, argument(0),
                       argument(1), argument(2));
      code_.back().kernel = reinterpret_cast<Kernel>(operands.back());
      if (name == "sine_and_cosine") emit(Code::copy, scratch(2));
    }
  }
  emit(Code::end);
  for (const auto& [row, value] : assigned) {
    if (row.kind != Input::work) stores_.push_back({value, row});
  }
  listing.scratch_rows = next / padded(1) + 1;
}

template <bool kFused>
std::uint64_t ScalarCode::steps(MachineFrame& frame, std::uint64_t begin, std::uint64_t end) const {
  double* const r = frame.scratch;
  const std::size_t lanes = padded(1);
  const auto place = [&](Row row, std::uint64_t stride) {
    return const_cast<double*>(frame.inputs[static_cast<std::size_t>(row.kind)]) +
           row.index * stride;
  };
  Ring ring = frame.ring;
  const auto history = [&](double at) {
    return place({Input::history, ring.row(at)}, frame.stride);
  };
  for (const auto& [at, value] : constants_) r[at] = value;
  for (std::uint64_t step = begin; step < end; ++step) {
    const std::uint64_t done = step - begin;
    const std::uint64_t noise = step % 2 * frame.noise_half + step / 2 * frame.count;
    for (const auto& [at, row] : loads_) r[at] = *place(row, frame.stride);
    for (const auto& [at, row] : noises_) r[at] = place(row, frame.noise_stride)[noise];
    for (const auto& [at, column, at_end] : times_)
      r[at] = frame.times[(done + at_end) * frame.time_stride + column];
    std::uint32_t rounds_left = 0;
    for (const Instruction* i = code_.data(); i->code != Code::end; ++i) {
      const double a = r[i->a];
      double& out = r[i->out];
      // clang-format off
      switch (i->code) {
        case Code::add: out = a + r[i->b]; break;
        case Code::subtract: out = a - r[i->b]; break;
        case Code::multiply: out = a * r[i->b]; break;
        case Code::divide: out = a / r[i->b]; break;
        case Code::madd: out = kFused ? __builtin_fma(a, r[i->b], r[i->c]) : a * r[i->b] + r[i->c]; break;
        case Code::msub: out = kFused ? __builtin_fma(a, r[i->b], -r[i->c]) : a * r[i->b] - r[i->c]; break;
        case Code::nmadd: out = kFused ? __builtin_fma(-a, r[i->b], r[i->c]) : r[i->c] - a * r[i->b]; break;
        case Code::abs_madd: out = std::abs(a * r[i->b]) + r[i->c]; break;
        case Code::negative: out = -a; break;
        case Code::absolute: out = std::abs(a); break;
        case Code::minimum: out = a < r[i->b] || a != a ? a : r[i->b]; break;
        case Code::maximum: out = a > r[i->b] || a != a ? a : r[i->b]; break;
        case Code::less: out = a < r[i->b]; break;
        case Code::less_equal: out = a <= r[i->b]; break;
        case Code::where: out = r[a != 0 ? i->b : i->c]; break;
        case Code::inverse_pivot: out = a > 0 && a < kInfinity ? 1 / a : kNaN; break;
        case Code::copy: out = a; break;
        case Code::spread: std::fill_n(&out, lanes, a); break;
        case Code::recall: out = *history(a); break;
        case Code::remember: *history(a) = r[i->b]; break;
        case Code::require: if (a == 0) return step; break;
        case Code::pause: if (a != 0) end = step + 1; break;
        case Code::call: if (!frame.call(&frame, i->b)) return step; break;
        case Code::loop: rounds_left = i->c; if (!(a > 0)) i = &code_[i->b]; break;
        case Code::end: break;
        // clang-format on
        case Code::end_loop:
          if (a > 0 && --rounds_left == 0) return step;
          if (a > 0) i = &code_[i->b];
          break;
        case Code::excess: {
          const double b = std::abs(r[i->b]), least = 0x1p-1022;
          const double over = std::abs(a) - (kFused ? __builtin_fma(b, kNegligible, least)
                                                    : b * kNegligible + least);
          out = over > r[i->c] || over != over ? over : r[i->c];
          break;
        }
        case Code::kernel:
          std::fill_n(r, lanes, a), std::fill_n(r + lanes, lanes, r[i->b]);
          std::fill_n(r + 2 * lanes, lanes, r[i->c]);
          i->kernel(r + 3 * lanes, r, r + lanes, r + 2 * lanes, 1);
          out = r[3 * lanes];
      }
    }
    ring.turn = ring.row(1);
    for (const auto& [at, row] : stores_) *place(row, frame.stride) = r[at];
    for (std::size_t k = 0; k < trajectory_.size(); ++k)
      frame.trajectory[done * trajectory_.size() + k] = r[trajectory_[k]];
  }
  return end;
}

// Only this function has the instruction, and it is called only where the kernels have it too.
#if defined(__x86_64__)
[[gnu::target("fma")]]
#endif
std::uint64_t ScalarCode::fused_steps(MachineFrame& frame, std::uint64_t begin,
                                      std::uint64_t end) const {
  return steps<true>(frame, begin, end);
}

std::uint64_t ScalarCode::run(MachineFrame& frame, std::uint64_t begin, std::uint64_t end) const {
  return kernels().fuses_multiply_add ? fused_steps(frame, begin, end)
                                      : steps<false>(frame, begin, end);
}

}  // namespace levysde
