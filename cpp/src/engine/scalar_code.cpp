#include "levysde/engine/scalar_code.hpp"

#include <map>
#include <string_view>

namespace levysde {
namespace {

// A longer loop is the tape's, which answers Ctrl-C.
constexpr std::uint32_t kMostScalarRounds = 256;

Op named(std::string_view name) {
  static const std::vector<Op> all = all_operations();
  return *std::find_if(all.begin(), all.end(), [&](Op op) { return name_of(op) == name; });
}

}  // namespace

void ScalarCode::operate(Op op, Register out, Register a, Register b, Register c) {
  const auto is_last = [&](Register value) {
    return !code_.empty() && code_.back().control == none && code_.back().out == value;
  };
  const bool commutes =
      op == Op::add || op == Op::multiply || op == Op::madd || op == Op::msub || op == Op::nmadd;
  if (commutes && is_last(b)) std::swap(a, b);
  const auto& handlers = kernels().scalar_operations[static_cast<std::size_t>(op)];
  code_.push_back({handlers[is_last(a)], none, out, a, b, c});
}

ScalarCode::ScalarCode(Listing& listing) {
  const auto& lines = listing.lines;
  auto next = static_cast<Register>(listing.scratch_rows * padded(1));  // after the calls' rows
  const auto emit = [&](Control control, Register a = 0, Register b = 0, Register c = 0) {
    code_.push_back({kernels().scalar_stop, control, next, a, b, c});
    return next++;
  };
  const auto copy = [&](Register from) { return operate(Op::copy, next, from), next++; };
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
  std::size_t start = 0;  // of the loop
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
      emit(name == "pause" ? pause : require, value(0));
    } else if (name == "recall") {
      values[k] = emit(recall, value(0));
    } else if (name == "remember") {
      emit(remember, value(0), value(1));
    } else if (name == "result") {
      values[k] = value(0) + number(1);
    } else if (name == "call") {
      for (std::size_t j = 2; j < operands.size(); ++j) emit(spread, value(j), scratch(j - 2));
      emit(call, 0, number(0));
      values[k] = next;
      for (Register j = 0; j < number(1); ++j) copy(scratch(operands.size() - 2 + j));
    } else if (name == "loop") {
      // The rows that it assigns get registers of their own, whether it runs or not.
      in_loop.clear();
      for (std::size_t j = k; lines[j].name != std::string_view("end_loop"); ++j) {
        if (lines[j].name != std::string_view("assign")) continue;
        const Row row = row_in(lines[j]);
        in_loop[row] = copy(read(row));
        assigned[row] = in_loop[row];
      }
      start = code_.size();
      emit(loop, value(0), 0, std::min(number(1), kMostScalarRounds));
    } else if (name == "end_loop") {
      const Register going = copy(value(0));
      for (const auto& [row, own] : in_loop) assigned[row] = copy(assigned[row]);
      for (const auto& [row, own] : in_loop)
        operate(Op::copy, own, std::exchange(assigned[row], own));
      code_[start].b = static_cast<Register>(code_.size());
      emit(end_loop, going, static_cast<Register>(start));
    } else if (name == "sine_and_cosine") {
      code_.push_back({kernels().scalar_sine_and_cosine, none, values[k] = next, value(0), 0, 0});
      next += 2;
    } else {
      const auto argument = [&](std::size_t j) { return value(j + 1 < operands.size() ? j : 0); };
      operate(named(name), values[k] = next++, argument(0), argument(1), argument(2));
    }
  }
  emit(finish);
  for (const auto& [row, value] : assigned) {
    if (row.kind != Input::work) stores_.push_back({value, row});
  }
  listing.scratch_rows = next / padded(1) + 1;
}

std::uint64_t ScalarCode::run(MachineFrame& frame, std::uint64_t begin, std::uint64_t end) const {
  double* const r = frame.scratch;
  const std::size_t lanes = padded(1);
  const auto place = [&](Row row, std::uint64_t stride) {
    return const_cast<double*>(frame.inputs[static_cast<std::size_t>(row.kind)]) +
           row.index * stride;
  };
  const auto run_scalars = kernels().run_scalars;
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
    for (const ScalarInstruction* i = code_.data();; ++i) {
      if (i->control == none) i = run_scalars(i, r);
      const double a = r[i->a];
      if (i->control == finish) break;
      // clang-format off
      switch (i->control) {
        case spread: std::fill_n(r + i->b, lanes, a); break;
        case recall: r[i->out] = *history(a); break;
        case remember: *history(a) = r[i->b]; break;
        case require: if (a == 0) return step; break;
        case pause: if (a != 0) end = step + 1; break;
        case call: if (!frame.call(&frame, i->b)) return step; break;
        case loop: rounds_left = i->c; if (!(a > 0)) i = &code_[i->b]; break;
        // clang-format on
        case end_loop:
          if (a > 0 && --rounds_left == 0) return step;
          if (a > 0) i = &code_[i->b];
      }
    }
    ring.turn = ring.row(1);
    for (const auto& [at, row] : stores_) *place(row, frame.stride) = r[at];
    for (std::size_t k = 0; k < trajectory_.size(); ++k)
      frame.trajectory[done * trajectory_.size() + k] = r[trajectory_[k]];
  }
  return end;
}

}  // namespace levysde
