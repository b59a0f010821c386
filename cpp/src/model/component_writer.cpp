// From a program to a ComponentTape: groups the instructions, then finds room for each group.
#include <queue>

#include "levysde/interrupt.hpp"
#include "levysde/model/component_tape.hpp"

namespace levysde {

class ComponentWriter {
 public:
  ComponentWriter(ComponentTape& tape, const Program& program)
      : tape_(tape), program_(program), code_(program.code), places_(code_.size()) {
    tape.sites_ = program.sites;
    find_users();
    write_leaves();
    // Oldest first: an operation on whole arrays then finds all its operands done.
    while (!oldest_.empty()) {
      const std::int32_t value = oldest_.top().second;
      oldest_.pop();
      if (places_[value].group == kConstants) write(value);
    }
    allocate(places_of(program.outputs));
  }

 private:
  using Index = ComponentTape::Index;
  using Action = ComponentTape::Action;
  using Values = std::vector<std::int32_t>;
  using Likeness = std::array<std::int64_t, 4>;  // an operation, and where its operands come from
  static constexpr std::size_t kFew = 8;  // instructions, that don't repay a step of their own
  static constexpr int kMostKinds = 64;   // that are looked through for each step
  static constexpr Index kConstants = ~Index{0};

  struct Place {
    Index group = kConstants;
    Index offset = 0;

    bool is(Place other, std::size_t further = 0) const {
      return group == other.group && offset == other.offset + further;
    }
    bool operator<(Place other) const {
      return std::pair(group, offset) < std::pair(other.group, other.offset);
    }
  };
  // One step, and the values that it makes.
  struct Group {
    ComponentTape::Step step;
    std::size_t size;
    std::vector<Place> reads;  // operands, or the places in its list
    std::vector<Index> list;   // rows, columns, or the length of each piece
  };

  bool is_constant(std::int32_t value) const { return code_[value].op == Op::constant; }
  double constant_of(std::int32_t value) const {
    return program_.constants[code_[value].operands[0]];
  }

  void find_users() {
    users_.resize(code_.size());
    missing_.resize(code_.size());
    for (std::size_t value = 0; value < code_.size(); ++value) {
      const auto& [op, operands] = code_[value];
      const auto after = [&](std::int32_t operand) {
        if (is_constant(operand)) return;
        users_[operand].push_back(static_cast<std::int32_t>(value));
        ++missing_[value];
      };
      for (int k = 0; k < (op == Op::result ? 1 : arity(op)); ++k) after(operands[k]);
      if (op == Op::call) {
        for (const std::int32_t argument : program_.sites[operands[0]].arguments) after(argument);
      }
    }
  }

  Index add(Action action, std::size_t size, std::vector<Place> reads, std::vector<Index> list = {},
            Index second = 0) {
    groups_.push_back({{action, 0, static_cast<Index>(size), 0, {0, second, 0}, 0, nullptr},
                       size,
                       std::move(reads),
                       std::move(list)});
    return static_cast<Index>(groups_.size() - 1);
  }

  void settle(const Values& values, Index group) {
    for (Index k = 0; k < values.size(); ++k) settle(values[k], {group, k});
  }

  void settle(std::int32_t value, Place place) {
    places_[value] = place;
    for (const std::int32_t user : users_[value]) {
      if (--missing_[user] == 0) make_ready(user);
    }
  }

  void make_ready(std::int32_t value) {
    const auto& [op, operands] = code_[value];
    if (op == Op::result)
      return settle(value, {places_[operands[0]].group, static_cast<Index>(operands[1])});
    oldest_.emplace(program_.nodes[value], value);
    if (op != Op::call) ready_[likeness_of(value)].push_back(value);
  }

  void write_leaves() {
    std::map<Index, std::map<Index, std::int32_t>> kinds;  // and in each, the values by their row
    for (std::int32_t value = 0; value < static_cast<std::int32_t>(code_.size()); ++value) {
      const auto& [op, operands] = code_[value];
      if (op == Op::input) kinds[operands[0]][operands[1]] = value;
      if (op == Op::time) kinds[kInputKinds][operands[0]] = value;
      if (op == Op::constant) ++uses_[bit_cast<std::int64_t>(constant_of(value))].count;
    }
    std::int64_t source = -1;
    for (auto& [bits, use] : uses_) use.source = use.count >= kFew ? --source : -1;
    for (const auto& [kind, by_row] : kinds) {
      Values values;
      std::vector<Index> rows;
      for (const auto& [row, value] : by_row) rows.push_back(row), values.push_back(value);
      const Action action = kind == kInputKinds ? Action::columns : Action::load;
      settle(values, add(action, rows.size(), {}, rows, kind));
    }
  }

  // Instructions whose operands come from the same groups are likely to be one formula at
  // different sites, and the order in which they were made is then the order of the sites.
  Likeness likeness_of(std::int32_t value) {
    auto& [op, operands] = code_[value];
    Likeness likeness{static_cast<std::int64_t>(op)};
    for (int k = 0; k < arity(op); ++k) likeness[k + 1] = source_of(operands[k]);
    if (commutes(op) && likeness[1] < likeness[2])
      std::swap(likeness[1], likeness[2]), std::swap(operands[0], operands[1]);
    return likeness;
  }

  // Above zero for a large group, zero for any small one, and below for a constant: each common
  // one has its own.
  std::int64_t source_of(std::int32_t value) const {
    if (is_constant(value)) return uses_.at(bit_cast<std::int64_t>(constant_of(value))).source;
    const Index group = places_[value].group;
    return groups_[group].size < kFew ? 0 : group + std::int64_t{1};
  }

  // Whether two kinds, of `count` instructions in all, should share a step: they fit one kernel,
  // and read no large group, or may be reading different parts of one, as a chain's ends and middle
  // do.
  bool belong_together(const Likeness& a, const Likeness& b, std::size_t count) const {
    bool shared = false, large = false;
    for (int k = 1; k < 4; ++k) {
      if ((a[k] < 0) != (b[k] < 0)) return false;
      shared |= a[k] > 0 && a[k] == b[k] && count <= groups_[a[k] - 1].size;
      large |= a[k] > 0 || b[k] > 0;
    }
    return shared || !large;
  }

  // With all those that are ready and belong with it.
  void write(std::int32_t value) {
    if (groups_.size() % 64 == 0) check_interrupt();
    const auto& [op, operands] = code_[value];
    if (op == Op::call) {
      const Program::Site& site = program_.sites[operands[0]];
      const Action action =
          site.function->takes_one_path_in_line() ? Action::in_line : Action::call;
      std::vector<Place> reads = places_of(site.arguments);
      if (action == Action::in_line) reads = {line_up(reads)};
      return settle({value}, add(action, site.n_results, reads, {}, operands[0]));
    }
    const Likeness own = likeness_of(value);
    Values values = std::move(ready_.extract(own).mapped());
    auto kind = ready_.lower_bound({own[0], INT64_MIN});
    for (int tries = 0; kind != ready_.end() && kind->first[0] == own[0] && tries < kMostKinds;
         ++tries) {
      const Values& others = kind->second;
      const bool joins = belong_together(own, kind->first, values.size() + others.size());
      if (joins) values.insert(values.end(), others.begin(), others.end());
      kind = joins ? ready_.erase(kind) : std::next(kind);
    }
    write_group(values);
  }

  void write_group(Values& values) {
    std::sort(values.begin(), values.end(),
              [&](auto a, auto b) { return program_.nodes[a] < program_.nodes[b]; });
    const Op op = code_[values[0]].op;
    std::vector<Place> reads;
    unsigned uniform = 0;
    for (int k = 0; k < arity(op); ++k) {
      Values operands;
      for (const std::int32_t value : values) operands.push_back(code_[value].operands[k]);
      const std::int32_t first = operands[0];
      const auto same = [&](std::int32_t other) {
        return is_constant(first) ? bit_cast<std::int64_t>(constant_of(other)) ==
                                        bit_cast<std::int64_t>(constant_of(first))
                                  : other == first;
      };
      // No kernel takes single values alone.
      const bool single = (uniform | 1u << k) != (1u << arity(op)) - 1 &&
                          std::all_of(operands.begin(), operands.end(), same);
      if (single) operands.resize(1);
      uniform |= unsigned{single} << k;
      reads.push_back(is_constant(first) ? write_constants(operands)
                                         : line_up(places_of(operands)));
    }
    write_kernel(kernel_for(op, uniform), values, std::move(reads));
  }

  void write_kernel(Kernel kernel, const Values& values, std::vector<Place> reads) {
    const Index group = add(Action::apply, values.size(), std::move(reads));
    groups_[group].step.kernel = kernel;
    settle(values, group);
  }

  Place write_constants(const Values& values) {
    std::vector<double>& constants = tape_.constants_;
    const std::size_t first = constants.size();
    for (const std::int32_t value : values) constants.push_back(constant_of(value));
    constants.resize(padded(constants.size()), 1);
    return {kConstants, static_cast<Index>(first)};
  }

  // Places in the workspace, to which any constants are copied.
  std::vector<Place> places_of(const Values& values) {
    Values constants;
    for (const std::int32_t value : values) {
      if (is_constant(value)) constants.push_back(value);
    }
    if (!constants.empty())
      write_kernel(kernel_for(Op::copy, 0), constants, {write_constants(constants)});
    std::vector<Place> places;
    for (const std::int32_t value : values) places.push_back(places_[value]);
    return places;
  }

  // Copies the values to consecutive places, unless they lie so already, here or in an earlier
  // copy.
  Place line_up(const std::vector<Place>& places) {
    std::vector<Place> starts;
    std::vector<Index> lengths;
    for (const Place place : places) {
      if (starts.empty() || !place.is(starts.back(), lengths.back()))
        starts.push_back(place), lengths.push_back(0);
      ++lengths.back();
    }
    if (starts.size() == 1) return starts[0];
    const auto [found, fresh] = lined_up_.try_emplace(places, 0);
    if (fresh) {
      found->second = kFew * starts.size() <= places.size()
                          ? add(Action::splice, places.size(), starts, lengths)
                          : add(Action::gather, places.size(), places);
    }
    return {found->second, 0};
  }

  // A group's room is used again after its last reader, which keeps the work in the cache.
  void allocate(const std::vector<Place>& outputs) {
    std::vector<std::size_t> last_reader(groups_.size());
    for (std::size_t k = 0; k <= groups_.size(); ++k) {
      for (const Place place : k < groups_.size() ? groups_[k].reads : outputs) {
        if (place.group != kConstants) last_reader[place.group] = k;
      }
    }
    std::vector<std::vector<std::size_t>> ending(groups_.size() + 1);
    std::map<std::size_t, std::vector<Index>> vacant;  // by size
    const auto room_for = [&](std::size_t k) {
      return padded(groups_[k].size) +
             (groups_[k].size > 1 ? packet_size() : 0);  // a splice overruns
    };
    for (std::size_t k = 0; k < groups_.size(); ++k) {
      std::vector<Index>& rooms = vacant[room_for(k)];
      if (rooms.empty()) {
        rooms.push_back(static_cast<Index>(tape_.n_values_));
        tape_.n_values_ += room_for(k);
      }
      groups_[k].step.out = rooms.back();
      rooms.pop_back();
      emit(groups_[k]);
      ending[std::max(last_reader[k], k)].push_back(k);
      for (const std::size_t done : ending[k])
        vacant[room_for(done)].push_back(groups_[done].step.out);
    }
    for (const Place place : outputs) tape_.outputs_.push_back(address_of(place));
    tape_.cost_ += 0.5 * static_cast<double>(outputs.size());
  }

  Index address_of(Place place) const {
    return place.offset + (place.group == kConstants ? 0 : groups_[place.group].step.out);
  }

  void emit(const Group& group) {
    ComponentTape::Step& step = tape_.steps_.emplace_back(group.step);
    const bool in_packets = step.action == Action::apply || step.action == Action::splice;
    tape_.cost_ += 4 + (in_packets ? 0.5 / packet_size() : 0.5) * static_cast<double>(group.size);
    if (step.action == Action::apply || step.action == Action::in_line) {
      for (std::size_t k = 0; k < group.reads.size(); ++k) {
        step.places[k] = address_of(group.reads[k]);
        step.constant |= (group.reads[k].group == kConstants) << k;
      }
      return;
    }
    std::vector<Index>& lists = tape_.lists_;
    step.places[0] = static_cast<Index>(lists.size());
    for (std::size_t k = 0; k < std::max(group.reads.size(), group.list.size()); ++k) {
      if (!group.reads.empty()) lists.push_back(address_of(group.reads[k]));
      if (!group.list.empty()) lists.push_back(group.list[k]);
    }
    step.count = static_cast<Index>(lists.size()) - step.places[0];
    step.spacing = spacing_of(&lists[step.places[0]], step.count);
    lists.resize(padded(lists.size()), lists.back());
    if (step.action == Action::call)
      tape_.n_call_rows_ = std::max(tape_.n_call_rows_, step.count + group.size);
  }

  static Index spacing_of(const Index* list, std::size_t count) {
    const auto is_uneven = [=](Index a, Index b) { return b <= a || b - a != list[1] - list[0]; };
    const bool even =
        count >= kFew && std::adjacent_find(list, list + count, is_uneven) == list + count;
    return even ? list[1] - list[0] : 0;
  }

  static bool commutes(Op op) {
    return op == Op::add || op == Op::multiply || op == Op::madd || op == Op::msub ||
           op == Op::nmadd || op == Op::abs_madd;
  }

  struct Use {
    std::size_t count = 0;
    std::int64_t source = -1;
  };

  ComponentTape& tape_;
  const Program& program_;
  std::vector<Program::Instruction> code_;
  std::vector<Place> places_;
  std::vector<Group> groups_;
  std::vector<Values> users_;
  std::vector<Index> missing_;  // operands that are not written yet
  std::map<Likeness, Values> ready_;
  using Aged = std::pair<NodeId, std::int32_t>;
  std::priority_queue<Aged, std::vector<Aged>, std::greater<>> oldest_;
  std::unordered_map<std::int64_t, Use> uses_;  // of each constant, by its bits
  std::map<std::vector<Place>, Index> lined_up_;
};

ComponentTape::ComponentTape(const Program& program) { ComponentWriter(*this, program); }

}  // namespace levysde
