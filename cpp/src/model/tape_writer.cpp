// From linear form to tape: gives each value a place, and reuses registers.
#include "levysde/model/tape.hpp"

namespace levysde {

class TapeWriter {
 public:
  explicit TapeWriter(Tape& tape)
      : tape_(tape), program_(tape.program_), slots_(program_.code.size()) {
    for (const Program::Instruction& instruction : program_.code) {
      for (int k = 0; k < arity(instruction.op); ++k) ++slots_[instruction.operands[k]].users;
    }
    for (const Program::Site& site : program_.sites) {
      for (const std::int32_t argument : site.arguments) ++slots_[argument].users;
    }
    const auto& outputs = program_.outputs;
    for (std::size_t row = 0; row < outputs.size(); ++row) {
      ++slots_[outputs[row]].users;  // never released, so the value is still there at the end
      slots_[outputs[row]].output_row = static_cast<std::int32_t>(row);
    }
    for (std::size_t value = 0; value < slots_.size(); ++value) {
      write(value);
      value += Program::gives_cosine(program_.code[value]);
    }
    for (std::uint32_t row = 0; row < outputs.size(); ++row) {
      const Place from = slots_[outputs[row]].place;
      if (from.bank != Tape::kOutputs || from.index != row)
        copy(outputs[row], {Tape::kOutputs, row});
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
  };

  static Place place_in(std::uint32_t bank, std::size_t index) {
    return {bank, static_cast<std::uint32_t>(index)};
  }

  void write(std::size_t value) {
    const Program::Instruction& instruction = program_.code[value];
    const auto& [op, operands] = instruction;
    Place& place = slots_[value].place;
    if (op == Op::constant || op == Op::time) {
      place = place_in(op == Op::time ? Tape::kTimes : Tape::kConstants, operands[0]);
    } else if (op == Op::input) {
      place = place_in(operands[0], operands[1]);
      tape_.extents_[place.bank] =
          std::max<std::size_t>(tape_.extents_[place.bank], place.index + 1);
    } else if (op == Op::call) {
      place = write_call(operands[0]);
    } else if (op == Op::result) {
      place = place_in(Tape::kRegisters, slots_[operands[0]].place.index + operands[1]);
    } else if (Program::gives_cosine(instruction)) {
      release(operands[0]), release(operands[0]);
      emit(sine_and_cosine_kernel(),
           {slots_[operands[0]].place, {}, find_room(value + 1), find_room(value)});
    } else {
      std::array<Place, 4> places;
      for (int k = 0; k < arity(op); ++k) {
        places[k] = slots_[operands[k]].place;
        release(operands[k]);
      }
      places[3] = find_room(value);
      emit(kernel_for(op, program_.scalar_operands(instruction)), places);
    }
  }

  Place find_room(std::size_t value) {
    Slot& slot = slots_[value];
    return slot.place =
               slot.output_row >= 0 ? place_in(Tape::kOutputs, slot.output_row) : take_register();
  }

  void emit(Kernel kernel, const std::array<Place, 4>& places) {
    Tape::Instruction& instruction = tape_.instructions_.emplace_back();
    instruction.kernel = kernel;
    for (std::size_t k = 0; k < places.size(); ++k) {
      instruction.indices[k] = places[k].index;
      instruction.banks[k] = static_cast<std::uint8_t>(places[k].bank);
    }
  }

  // Copies the values to consecutive rows, unless they lie so already.
  Place line_up(const std::vector<std::int32_t>& values) {
    const Place first = slots_[values.at(0)].place;
    bool in_line = !program_.is_scalar(values[0]);
    for (std::size_t j = 1; j < values.size(); ++j) {
      const Place place = slots_[values[j]].place;
      in_line &= place.bank == first.bank && place.index == first.index + j;
    }
    if (in_line) return first;
    if (values.size() > line_rows_) line_ = take_fresh_registers(line_rows_ = values.size());
    for (std::size_t j = 0; j < values.size(); ++j)
      copy(values[j], place_in(Tape::kRegisters, line_.index + j));
    return line_;
  }

  Place write_call(std::size_t index) {
    const Program::Site& site = program_.sites[index];
    const Place arguments = line_up(site.arguments), results = take_fresh_registers(site.n_results);
    for (const std::int32_t argument : site.arguments) release(argument);
    emit(nullptr, {arguments, place_in(Tape::kConstants, index), {}, results});
    tape_.needs_.callback |= site.function->is_callback();
    return results;
  }

  void copy(std::int32_t value, Place to) {
    emit(kernel_for(Op::copy, program_.is_scalar(value)), {slots_[value].place, {}, {}, to});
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

  void release(std::int32_t value) {
    Slot& slot = slots_[value];
    if (--slot.users == 0 && slot.place.bank == Tape::kRegisters) free_.push_back(slot.place);
  }

  Tape& tape_;
  const Program& program_;
  std::vector<Slot> slots_;
  std::vector<Place> free_;
  Place line_;
  std::size_t line_rows_ = 0;
};

void Tape::write_instructions() { TapeWriter{*this}; }

}  // namespace levysde
