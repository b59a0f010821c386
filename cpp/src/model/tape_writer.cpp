// From graph to tape: fuses multiply-adds, orders the work depth first, and reuses registers.
#include <stdexcept>

#include "levysde/interrupt.hpp"
#include "levysde/model/simplify.hpp"
#include "levysde/model/tape.hpp"

namespace levysde {

class TapeWriter {
 public:
  TapeWriter(Tape& tape, const Exprs& outputs, TimeColumns* columns)
      : tape_(tape), graph_(*outputs[0].graph), columns_(columns), slots_(graph_.nodes().size()) {
    for (const NodeId id : graph_.reachable(outputs)) {
      graph_.for_each_operand(id, [&](NodeId operand) { ++slots_[operand].users; });
      const Node& node = graph_.nodes()[id];
      if (node.op == Op::sin || node.op == Op::cos) waves_[{node.operands[0], node.op}] = id;
    }
    for (std::size_t row = 0; row < outputs.size(); ++row) {
      Slot& slot = slots_[outputs[row].id];
      ++slot.users;  // never released, so the value is still there at the end
      slot.output_row = static_cast<std::int32_t>(row);
    }
    for (const Expr& output : outputs) write_tree(output.id);
    for (std::uint32_t row = 0; row < outputs.size(); ++row) {
      const Place from = slots_[outputs[row].id].place;
      if (from.bank != Tape::kOutputs || from.index != row) copy(from, {Tape::kOutputs, row});
    }
    tape_.needs_.instructions = tape_.instructions_.size();
  }

 private:
  struct Place {
    std::uint32_t bank = Tape::kConstants;
    std::uint32_t index = 0;
  };
  struct Slot {
    Place place;
    std::int32_t users = 0;
    std::int32_t output_row = -1;
    bool written = false;
  };

  static Place place_in(std::uint32_t bank, std::size_t index) {
    return {bank, static_cast<std::uint32_t>(index)};
  }

  bool is_uniform(Place place) const {
    return place.bank == Tape::kConstants || (place.bank == Tape::kTimes && columns_);
  }

  bool is_leaf(const Node& node) const {
    return node.op == Op::constant || node.op == Op::time || node.op == Op::input ||
           (columns_ && node.reads_no_input());
  }

  bool can_absorb(NodeId id, Op op) const {
    const Node& node = graph_.nodes()[id];
    return node.op == op && slots_[id].users == 1 && !slots_[id].written && !is_leaf(node);
  }

  // The node as one instruction, with a product that only it uses taken in.
  Node fused(NodeId id) const {
    const Node& node = graph_.nodes()[id];
    if (node.op != Op::add && node.op != Op::subtract) return node;
    for (const int k : {1, 0}) {
      NodeId part = node.operands[k];
      Op op = node.op == Op::add ? Op::madd : k == 0 ? Op::msub : Op::nmadd;
      if (node.op == Op::add && can_absorb(part, Op::absolute)) {
        part = graph_.nodes()[part].operands[0];
        op = Op::abs_madd;
      }
      if (!can_absorb(part, Op::multiply)) continue;
      const auto& factors = graph_.nodes()[part].operands;
      return {op, {factors[0], factors[1], node.operands[1 - k]}};
    }
    return node;
  }

  // Iterative, since a long sum is as deep as it is long.
  void write_tree(NodeId root) {
    std::vector<NodeId> stack{root};
    while (!stack.empty()) {
      const NodeId id = stack.back();
      const std::size_t depth = stack.size();
      const auto require = [&](NodeId operand) {
        if (!slots_[operand].written) stack.push_back(operand);
      };
      if (slots_[id].written) {
        stack.pop_back();
      } else if (is_leaf(graph_.nodes()[id])) {
        place_leaf(id);
      } else if (const Node node = fused(id); arity(node.op) == 0) {
        graph_.for_each_operand(id, require);
        if (stack.size() == depth) node.op == Op::call ? write_call(id) : place_result(id);
      } else {
        for (int k = arity(node.op); k-- > 0;) require(node.operands[k]);
        if (stack.size() == depth && !write_both_waves(node)) write_operation(id, node);
      }
    }
  }

  void settle(NodeId id, Place place) {
    slots_[id].place = place;
    slots_[id].written = true;
  }

  void place_leaf(NodeId id) {
    const Node& node = graph_.nodes()[id];
    if (node.op == Op::constant) {
      settle(id, place_in(Tape::kConstants, tape_.constants_.size()));
      tape_.constants_.push_back(node.value);
    } else if (node.op == Op::input) {
      const auto kind = static_cast<std::uint32_t>(node.operands[0]);
      const auto row = static_cast<std::uint32_t>(node.operands[1]);
      tape_.extents_[kind] = std::max<std::size_t>(tape_.extents_[kind], row + 1);
      settle(id, {kind, row});
    } else {
      const auto column = columns_ ? columns_->column_of(graph_[id]) : 0;
      settle(id, place_in(Tape::kTimes, column));
    }
  }

  void write_operation(NodeId id, const Node& node) {
    std::array<Place, 4> places;
    unsigned uniform = 0;
    for (int k = 0; k < arity(node.op); ++k) {
      places[k] = slots_[node.operands[k]].place;
      uniform |= unsigned{is_uniform(places[k])} << k;
      release(node.operands[k]);
    }
    places[3] = find_room(id);
    emit(kernel_for(node.op, uniform), places);
  }

  // A sine in a drift brings the cosine into its Jacobian.
  bool write_both_waves(const Node& node) {
    if (node.op != Op::sin && node.op != Op::cos) return false;
    const NodeId angle = node.operands[0];
    const auto sine = waves_.find({angle, Op::sin}), cosine = waves_.find({angle, Op::cos});
    if (sine == waves_.end() || cosine == waves_.end()) return false;
    release(angle), release(angle);
    emit(sine_and_cosine_kernel(),
         {slots_[angle].place, {}, find_room(cosine->second), find_room(sine->second)});
    return true;
  }

  Place find_room(NodeId id) {
    const std::int32_t row = slots_[id].output_row;
    settle(id, row >= 0 ? place_in(Tape::kOutputs, row) : take_register());
    return slots_[id].place;
  }

  void emit(Kernel kernel, const std::array<Place, 4>& places) {
    Tape::Instruction& instruction = tape_.instructions_.emplace_back();
    instruction.kernel = kernel;
    for (std::size_t k = 0; k < places.size(); ++k) {
      instruction.indices[k] = places[k].index;
      instruction.banks[k] = static_cast<std::uint8_t>(places[k].bank);
    }
    if (tape_.instructions_.size() % 65536 == 0) check_interrupt();
  }

  // Copies the values to consecutive rows, unless they lie so already.
  Place line_up(const std::vector<NodeId>& values) {
    const Place first = slots_[values.at(0)].place;
    bool in_line = !is_uniform(first);
    for (std::size_t j = 1; j < values.size(); ++j) {
      const Place place = slots_[values[j]].place;
      in_line &= place.bank == first.bank && place.index == first.index + j;
    }
    if (in_line) return first;
    if (values.size() > line_rows_) line_ = take_fresh_registers(line_rows_ = values.size());
    for (std::size_t j = 0; j < values.size(); ++j) {
      copy(slots_[values[j]].place, place_in(Tape::kRegisters, line_.index + j));
    }
    return line_;
  }

  void write_call(NodeId id) {
    const Call& call = graph_.calls()[graph_.nodes()[id].operands[0]];
    const std::size_t n_arguments = call.arguments.size();
    const Place arguments = line_up(call.arguments), results = take_fresh_registers(call.n_results);
    for (const NodeId argument : call.arguments) release(argument);
    emit(nullptr, {arguments, place_in(Tape::kConstants, tape_.sites_.size()), {}, results});
    tape_.sites_.push_back({call.function, n_arguments, call.n_results});
    tape_.needs_.callback |= call.function->is_callback();
    settle(id, results);
  }

  void place_result(NodeId id) {
    const auto& operands = graph_.nodes()[id].operands;
    settle(id, place_in(Tape::kRegisters, slots_[operands[0]].place.index + operands[1]));
  }

  void copy(Place from, Place to) {
    emit(kernel_for(Op::copy, is_uniform(from)), {from, {}, {}, to});
  }

  Place take_fresh_registers(std::size_t count) {
    const auto first = static_cast<std::uint32_t>(tape_.needs_.rows);
    tape_.needs_.rows += count;
    return {Tape::kRegisters, first};
  }

  Place take_register() {
    if (free_.empty()) return take_fresh_registers(1);
    const Place place = free_.back();
    free_.pop_back();
    return place;
  }

  void release(NodeId id) {
    Slot& slot = slots_[id];
    if (--slot.users == 0 && slot.place.bank == Tape::kRegisters) free_.push_back(slot.place);
  }

  Tape& tape_;
  Graph& graph_;
  TimeColumns* columns_;
  std::vector<Slot> slots_;
  std::map<std::pair<NodeId, Op>, NodeId> waves_;  // sines and cosines, by their angle
  std::vector<Place> free_;
  Place line_;
  std::size_t line_rows_ = 0;
};

Tape::Tape(const Exprs& outputs, TimeColumns* columns) : lanes_are_times_(columns == nullptr) {
  if (!outputs.empty()) TapeWriter(*this, expand_powers(outputs), columns);
}

}  // namespace levysde
