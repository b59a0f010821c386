#include <numeric>

#include "levysde/arrays/passes.hpp"

namespace levysde {
namespace {

constexpr std::size_t kTile = 256, kTask = 64 * kTile, kLongRun = 64;
constexpr std::size_t kRow = kTile + kWidestPacket;  // so that rows don't meet in the cache
constexpr std::ptrdiff_t kAdjacent = sizeof(double);

double* as_doubles(char* bytes) { return reinterpret_cast<double*>(bytes); }

void load_run(char* from, std::ptrdiff_t stride, bool is_mask, double* to, std::size_t n) {
  if (is_mask && stride == 1) {
    std::fill_n(to, n, 0.0);
    for_each_true(from, n, [=](std::size_t i) { to[i] = 1; });
  } else if (is_mask) {
    for (std::size_t i = 0; i < n; ++i, from += stride) to[i] = *from != 0;
  } else if (stride == 0) {
    kernel_for(Op::copy, 1)(to, as_doubles(from), nullptr, nullptr, n);
  } else if (stride > 0 && stride % kAdjacent == 0) {
    kernels().gather_evenly(as_doubles(from), n, stride / kAdjacent, to);
  } else {
    for (std::size_t i = 0; i < n; ++i, from += stride) to[i] = *as_doubles(from);
  }
}

void store_run(const double* from, char* to, std::ptrdiff_t stride, bool is_mask, std::size_t n) {
  if (is_mask && stride == 1) {
    std::uint32_t lanes[kRow];
    const std::size_t found = kernels().list_signals(from, from, n, lanes);
    std::fill_n(to, n, 0);
    for (std::size_t k = 0; k < found && lanes[k] < n; ++k) to[lanes[k]] = 1;
  } else if (is_mask) {
    for (std::size_t i = 0; i < n; ++i, to += stride) *to = from[i] != 0;
  } else if (stride == kAdjacent && n == padded(n)) {
    kernel_for(Op::copy, 0)(as_doubles(to), from, nullptr, nullptr, n);
  } else {
    for (std::size_t i = 0; i < n; ++i, to += stride) *as_doubles(to) = from[i];
  }
}

double sum_of_tile(double* row) {
  for (std::size_t half = kTile / 2; half >= kWidestPacket; half /= 2)
    add_rows(row, row, row + half, half);
  return std::accumulate(row, row + kWidestPacket, 0.0);
}

}  // namespace

ArrayMap::ArrayMap(const Exprs& formulae, std::vector<std::size_t> shape, std::vector<View> views,
                   bool summed, std::shared_ptr<Team> team)
    : program_(formulae, nullptr), team_(std::move(team)) {
  merge_axes(shape, views);
  terms_ = summed;
  for (std::size_t axis = shape_.size(); summed && axis-- > 0 && !views.back().strides[axis];)
    terms_ *= shape_[axis];

  std::size_t n_values = program_.code.size();
  std::vector<bool> is_fixed(n_values, true);
  for (std::size_t value = 0; value < program_.code.size(); ++value) {
    const Program::Instruction& instruction = program_.code[value];
    const auto of = [&](int k) -> std::size_t {
      return k < arity(instruction.op) ? instruction.operands[k] : value;
    };
    if (instruction.op == Op::input) {
      const View& view = views.at(instruction.operands[1]);
      const auto still = [](std::ptrdiff_t stride) { return stride == 0; };
      is_fixed[value] = !view.block && std::all_of(view.strides.begin(), view.strides.end(), still);
      (view.block ? rolled_ : is_fixed[value] ? fixed_ : moving_).push_back({view, value});
    } else if (Program::gives_cosine(instruction)) {
      is_fixed[value] = is_fixed[value + 1] = bool(is_fixed[of(0)]);
      (is_fixed[value] ? once_ : instructions_)
          .push_back({sine_and_cosine_kernel(), {of(0), value, value + 1, value}});
      ++value;
    } else if (instruction.op != Op::constant) {
      unsigned scalars = 0;
      for (int k = 0; k < arity(instruction.op); ++k) scalars |= unsigned{is_fixed[of(k)]} << k;
      is_fixed[value] = scalars + 1 == 1u << arity(instruction.op);
      if (is_fixed[value]) scalars = program_.scalar_operands(instruction);
      (is_fixed[value] ? once_ : instructions_)
          .push_back({kernel_for(instruction.op, scalars), {of(0), of(1), of(2), value}});
    }
  }
  // Each output is copied to a value of its own, unless the last instruction can write it, or it
  // is one array that is added up where it lies.
  for (std::size_t j = 0; j < formulae.size(); ++j) {
    std::size_t value = program_.outputs[j];
    const bool is_ready = instructions_.empty() ? summed && !is_fixed[value]
                                                : instructions_.back().values[3] == value;
    if (formulae.size() > 1 || !is_ready) {
      const Kernel copy = kernel_for(Op::copy, is_fixed[value]);
      instructions_.push_back({copy, {value, value, value, n_values}});
      value = n_values++;
    }
    outputs_.push_back({views[views.size() - formulae.size() + j], value});
  }
  lay_out();
}

// Axes that every view runs through evenly become one.
void ArrayMap::merge_axes(const std::vector<std::size_t>& shape, std::vector<View>& views) {
  std::vector<std::vector<std::ptrdiff_t>> strides(views.size(), {0});
  shape_ = {1};
  for (std::size_t axis = 0; axis < shape.size(); ++axis) {
    if (shape[axis] == 1) continue;
    size_ *= shape[axis];
    bool even = true;
    for (std::size_t k = 0; k < views.size(); ++k)
      even &= strides[k].back() == views[k].strides[axis] * std::ptrdiff_t(shape[axis]);
    if (!even && shape_.back() > 1) {
      shape_.push_back(1);
      for (auto& each : strides) each.push_back(0);
    }
    shape_.back() *= shape[axis];
    for (std::size_t k = 0; k < views.size(); ++k) strides[k].back() = views[k].strides[axis];
  }
  for (std::size_t k = 0; k < views.size(); ++k) views[k].strides = strides[k];
}

// Going backwards, a value takes a row at its last use and gives it up where it is made. The first
// rows hold the sums.
void ArrayMap::lay_out() {
  std::vector<std::size_t> row_of(program_.code.size() + outputs_.size()), free;
  std::size_t n_rows = outputs_.size();
  for (const auto* operands : {&fixed_, &moving_, &rolled_, &outputs_})
    for (const Operand& operand : *operands) row_of[operand.value] = n_rows++;
  for (const Instruction& instruction : once_)
    for (const std::size_t value : instruction.values)
      if (!row_of[value]) row_of[value] = n_rows++;
  for (auto it = instructions_.rbegin(); it != instructions_.rend(); ++it) {
    for (const std::size_t value : it->values) {
      if (row_of[value] || program_.is_scalar(static_cast<std::int32_t>(value))) continue;
      row_of[value] = free.empty() ? n_rows++ : free.back();
      if (!free.empty()) free.pop_back();
    }
    const std::size_t made = it->values[3];
    const auto is_made = [=](const Operand& output) { return output.value == made; };
    if (std::none_of(outputs_.begin(), outputs_.end(), is_made)) free.push_back(row_of[made]);
  }
  tiles_.resize(team_->size_for(size_));
  for (Tile& tile : tiles_) {
    tile.rows.resize((n_rows + 1) * kRow);
    for (const std::size_t row : row_of) tile.homes.push_back(&tile.rows[row * kRow]);
    for (std::size_t value = 0; value < program_.code.size(); ++value) {
      const auto& [op, operands] = program_.code[value];
      if (op == Op::constant) tile.homes[value] = &program_.constants[operands[0]];
    }
    tile.places = tile.homes;
  }
}

// Calls visit(operand, address, done, length) for each stretch of entries along the last axis.
template <class Visit>
void ArrayMap::for_each_run(const std::vector<Operand>& operands, std::size_t first,
                            std::size_t count, Visit visit) const {
  for (std::size_t done = 0, length; done < count; done += length) {
    std::array<std::size_t, 64> index;  // NumPy has no more axes
    std::size_t rest = first + done;
    for (std::size_t axis = shape_.size(); --axis > 0; rest /= shape_[axis])
      index[axis] = rest % shape_[axis];
    index[0] = rest;
    length = std::min(count - done, shape_.back() - index[shape_.size() - 1]);
    for (const Operand& operand : operands) {
      char* at = operand.view.data;
      for (std::size_t axis = 0; axis < shape_.size(); ++axis)
        at += std::ptrdiff_t(index[axis]) * operand.view.strides[axis];
      visit(operand, at, done, length);
    }
  }
}

void ArrayMap::read_rolled(const Operand& in, Tile& tile, std::size_t first, std::size_t count) {
  const std::size_t block = in.view.block;
  double* const home = tile.places[in.value] = tile.homes[in.value];
  for (std::size_t done = 0, length; done < count; done += length) {
    const std::size_t own = (first + done) % block, from = (own + in.view.shift) % block;
    double* const at = as_doubles(in.view.data) + (first + done - own + from);
    length = std::min({count - done, block - own, block - from});
    if (length == padded(count)) return void(tile.places[in.value] = at);
    const std::size_t whole = length - length % kWidestPacket;
    kernel_for(Op::copy, 0)(home + done, at, nullptr, nullptr, whole);
    std::copy(at + whole, at + length, home + done + whole);
  }
}

void ArrayMap::evaluate(const std::vector<Instruction>& code, Tile& tile, std::size_t count) {
  double* const* const places = tile.places.data();
  for (const auto& [kernel, values] : code)
    kernel(places[values[3]], places[values[0]], places[values[1]], places[values[2]], count);
}

void ArrayMap::evaluate_fixed(Tile& tile) const {
  for (const auto& [view, value] : fixed_)
    load_run(view.data, 0, view.is_mask, tile.homes[value], kWidestPacket);
  evaluate(once_, tile, kWidestPacket);
}

void ArrayMap::run_where(const char* mask) {
  Tile& tile = tiles_[0];
  std::size_t chosen[kTile], count = 0;
  const auto finish = [&] {
    evaluate(instructions_, tile, count);
    for (std::size_t k = 0; k < count; ++k) {
      for_each_run(outputs_, chosen[k], 1, [&](const Operand& out, char* at, auto, auto) {
        store_run(tile.homes[out.value] + k, at, 0, out.view.is_mask, 1);
      });
    }
    count = 0;
  };
  evaluate_fixed(tile);
  for_each_true(mask, size_, [&](std::size_t i) {
    for_each_run(moving_, i, 1, [&](const Operand& in, char* at, auto, auto) {
      tile.homes[in.value][count] = in.view.is_mask ? *at != 0 : *as_doubles(at);
    });
    for (const auto& [view, value] : rolled_) {
      const std::size_t own = i % view.block;
      tile.homes[value][count] = as_doubles(view.data)[i - own + (own + view.shift) % view.block];
    }
    chosen[count++] = i;
    if (count == kTile) finish();
  });
  finish();
}

void ArrayMap::run_part(Tile& tile, std::size_t first, std::size_t end) const {
  evaluate_fixed(tile);
  const std::size_t inner = shape_.back();
  for (std::size_t count; first < end; first += count) {
    count = std::min(kTile, terms_ ? terms_ - first % terms_ : end - first);
    if (inner >= kLongRun) count = std::min(count, inner - first % inner);
    if (count > kLongRun) count -= count % kWidestPacket;

    // Whole packets of adjacent doubles are read and written where they lie.
    const auto in_place = [&](const Operand& operand, char* at, std::size_t length) {
      const View& view = operand.view;
      const bool direct =
          length == padded(count) && !view.is_mask && view.strides.back() == kAdjacent;
      tile.places[operand.value] = direct ? as_doubles(at) : tile.homes[operand.value];
      return direct;
    };
    for_each_run(moving_, first, count, [&](const Operand& in, char* at, auto done, auto length) {
      if (!in_place(in, at, length))
        load_run(at, in.view.strides.back(), in.view.is_mask, tile.homes[in.value] + done, length);
    });
    for (const Operand& in : rolled_) read_rolled(in, tile, first, count);
    bool stored = false;
    if (!terms_ && outputs_.size() == 1 && inner >= kLongRun) {
      for_each_run(outputs_, first, count, [&](const Operand& out, char* at, auto, auto length) {
        stored = in_place(out, at, length);
      });
    }
    evaluate(instructions_, tile, count);

    const bool is_last = terms_ && (first + count) % terms_ == 0;
    for (std::size_t j = 0; terms_ && j < outputs_.size(); ++j) {
      double *const row = tile.homes[outputs_[j].value], *const sum = &tile.rows[j * kRow];
      if (first % terms_ == 0) std::fill_n(sum, kTile, 0.0);
      std::fill(row + count, row + padded(count), 0.0);
      add_rows(sum, sum, tile.places[outputs_[j].value], count);
      if (is_last) row[0] = sum_of_tile(sum);
    }
    if (stored || (terms_ && !is_last)) continue;
    for_each_run(outputs_, first, terms_ ? 1 : count,
                 [&](const Operand& out, char* at, auto done, auto length) {
                   store_run(tile.homes[out.value] + done, at, out.view.strides.back(),
                             out.view.is_mask, length);
                 });
  }
}

void ArrayMap::run() {
  const std::size_t task = terms_ ? std::max<std::size_t>(kTask / terms_, 1) * terms_ : kTask;
  if (tiles_.size() == 1) return run_part(tiles_[0], 0, size_);
  team_->pool.for_each((size_ + task - 1) / task, tiles_.size(), [&](auto thread, auto k) {
    run_part(tiles_[thread], k * task, std::min(size_, (k + 1) * task));
  });
}

}  // namespace levysde
