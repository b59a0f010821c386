#include "levysde/engine/machine_code.hpp"

#include "levysde/engine/scalar_code.hpp"

namespace levysde {
namespace {

using Value = std::int64_t;

class Lister {
 public:
  explicit Lister(Listing& listing) : listing_(listing) {}

  Value line(const char* name, std::vector<Value> operands) {
    listing_.lines.push_back({name, std::move(operands)});
    return static_cast<Value>(listing_.lines.size() - 1);
  }

  Value input(Row row) { return line("input", {static_cast<Value>(row.kind), row.index}); }
  void assign(Row row, Value value) {
    line("assign", {static_cast<Value>(row.kind), row.index, value});
  }

  void pass(const Pass& pass, bool at_end) {
    if (pass.max_rounds() > 0)
      line("loop", {program(pass.condition(), at_end)[0], pass.max_rounds()});
    const std::vector<Value> values = program(pass.body(), at_end);
    for (std::size_t k = 0; k < pass.targets().size(); ++k) {
      const Row target = pass.targets()[k];
      const bool shared = pass.body().is_scalar(pass.body().outputs[k]);
      if (pass.access() == Update::Access::direct) assign(target, values[k]);
      if (pass.access() == Update::Access::recall)
        assign(target, line("recall", {values[k], shared}));
      if (pass.access() == Update::Access::remember) line("remember", {values[k], input(target)});
    }
    if (pass.max_rounds() > 0) line("end_loop", {values.back()});
  }

  // A sum is finite only if each of its terms is.
  void guard(const Stepper::Guard& guard, const Domain& bounds) {
    Value sum = -1;
    for (std::uint32_t i = 0; i < bounds.low.size(); ++i) {
      const Value x = input({Input::state, i});
      sum = i == 0 ? x : operation(Op::add, {sum, x});
      if (bounds.low[i] > -kLargest) require_order(constant(bounds.low[i]), x);
      if (bounds.high[i] < kLargest) require_order(x, constant(bounds.high[i]));
    }
    require_order(operation(Op::absolute, {sum}), constant(kLargest));
    if (guard.reads_fault) require_order(input({Input::work, 0}), constant(0));
  }

  std::vector<Value> program(const Program& program, bool at_end) {
    std::vector<Value> values;
    for (std::size_t k = 0; k < program.code.size(); ++k) {
      const Program::Instruction& instruction = program.code[k];
      const auto& [op, operands] = instruction;
      if (op == Op::constant) {
        values.push_back(constant(program.constants[operands[0]]));
      } else if (op == Op::time) {
        values.push_back(line("time", {operands[0], at_end}));
      } else if (op == Op::input) {
        values.push_back(line("input", {operands[0], operands[1]}));
      } else if (op == Op::call) {
        values.push_back(call(program.sites[operands[0]], values));
      } else if (op == Op::result) {
        values.push_back(line("result", {values[operands[0]], operands[1]}));
      } else if (Program::gives_cosine(instruction)) {
        const Value both =
            line("sine_and_cosine", {values[operands[0]], address_of(sine_and_cosine_kernel())});
        values.insert(values.end(), {line("result", {both, 0}), line("result", {both, 1})});
        ++k;
      } else {
        std::vector<Value> arguments;
        for (int j = 0; j < arity(op); ++j) arguments.push_back(values[operands[j]]);
        values.push_back(operation(op, arguments));
      }
    }
    std::vector<Value> outputs;
    for (const std::int32_t output : program.outputs) outputs.push_back(values[output]);
    return outputs;
  }

 private:
  static Value address_of(Kernel kernel) { return reinterpret_cast<std::intptr_t>(kernel); }

  Value constant(double value) {
    listing_.constants.push_back(value);
    return line("constant", {static_cast<Value>(listing_.constants.size() - 1)});
  }

  Value operation(Op op, std::vector<Value> operands) {
    operands.push_back(address_of(kernel_for(op, 0)));
    return line(name_of(op), std::move(operands));
  }

  void require_order(Value low, Value high) {
    line("require", {operation(Op::less_equal, {low, high})});
  }

  Value call(const Program::Site& site, const std::vector<Value>& values) {
    std::vector<Value> operands{static_cast<Value>(listing_.sites.size()),
                                static_cast<Value>(site.n_results)};
    for (const std::int32_t argument : site.arguments) operands.push_back(values[argument]);
    listing_.sites.push_back(&site);
    listing_.scratch_rows = std::max(listing_.scratch_rows, site.arguments.size() + site.n_results);
    return line("call", std::move(operands));
  }

  Listing& listing_;
};

bool call_site(MachineFrame* frame, std::uint64_t index) noexcept {
  const Program::Site& site = *frame->listing->sites[index];
  const std::size_t width = frame->listing->width, n_arguments = site.arguments.size();
  try {
    (*site.function)({width, padded(width), n_arguments, site.n_results, frame->scratch,
                      frame->scratch + n_arguments * padded(width)});
    return true;
  } catch (...) {
    frame->error = std::current_exception();
    return false;
  }
}

}  // namespace

Listing::Listing(const Plan& plan, const Stepper& stepper, std::size_t lanes, bool along)
    : width(lanes), along_time(along) {
  Lister lister(*this);
  for (const auto& [action, at_end] : stepper.stages()) {
    if (const Pass* pass = std::get_if<Pass>(&action)) {
      lister.pass(*pass, at_end);
    } else {
      const auto& guard = std::get<Stepper::Guard>(action);
      lister.guard(guard, stepper.bounds());
      if (guard.rest_needs && !along_time && !plan.keeps_previous)
        lister.line("skip_unless", {lister.input(*guard.rest_needs)});
    }
  }
  if (plan.keeps_previous && &stepper == &plan.stages[0].step) {
    for (std::uint32_t i = 0; i < plan.dim; ++i)
      lister.assign({Input::previous, i}, lister.input({Input::previous, i}));
  }
  if (!along_time) return;
  for (const Row row : plan.trajectory_rows)
    lister.line("trajectory", {static_cast<Value>(row.kind), row.index});
  for (const Plan::Readout& readout : plan.readouts) {
    if (readout.waits_for_signal)
      lister.line("pause", {lister.program(readout.tape.program(), true)[0]});
  }
}

std::uint64_t MachineCode::run(MachineFrame& frame, std::uint64_t begin, std::uint64_t end) const {
  frame.constants = listing.constants.data();
  frame.call = call_site;
  frame.listing = &listing;
  const std::uint64_t reached =
      scalar ? scalar->run(frame, begin, end) : function(&frame, begin, end);
  if (frame.error) std::rethrow_exception(std::exchange(frame.error, nullptr));
  return reached;
}

}  // namespace levysde
