// Moving lanes, and finding those that need attention.
#include "parts.hpp"

namespace levysde {
namespace {

using Index = std::uint32_t;

void gather(const double* values, const Index* places, std::size_t count, std::size_t stride,
            double* out) {
  const auto with_stride = [=](auto apart) {
    for (std::size_t i = 0; i < count; i += kLanes) {
      Pack pack{};
#pragma GCC unroll 8
      for (std::size_t k = 0; k < kLanes; ++k) pack[k] = values[places[i + k] * apart];
      store(out + i, pack);
    }
  };
  stride == 1 ? with_stride(std::integral_constant<std::size_t, 1>{}) : with_stride(stride);
}

void gather_evenly(const double* values, std::size_t count, std::size_t stride, double* out) {
  const auto store_first = [&](std::size_t size) {
    Pack pack{};
#pragma GCC unroll 8
    for (std::size_t k = 0; k < kLanes; ++k) pack[k] = values[std::min(k, size - 1) * stride];
    store(out, pack);
  };
  for (; count > kLanes; count -= kLanes, values += kLanes * stride, out += kLanes)
    store_first(kLanes);
  store_first(count);
}

void splice(const double* values, const Index* pieces, std::size_t count, double* out) {
  for (const Index* piece = pieces; piece != pieces + count; out += piece[1], piece += 2) {
    for (std::size_t i = 0, length = piece[1], from = piece[0]; i < length; i += kLanes)
      store(out + i, load(values + from + i));
  }
}

void spread(const double* values, const Index* places, std::size_t count, std::size_t stride,
            double* out) {
  for (std::size_t i = 0; i < count; ++i) {
    Pack pack = splat(kNaN);
    pack[0] = values[places[i]];
    store(out + i * stride, pack);
  }
}

void copy_rows(const double* from, std::size_t from_stride, double* to, std::size_t to_stride,
               std::size_t n_rows, std::size_t count) {
  for (; n_rows > 0; --n_rows, from += from_stride, to += to_stride) {
    store(to, load(from));
    for (std::size_t i = kLanes; i < count; i += kLanes) store(to + i, load(from + i));
  }
}

void copy_flagged(const double* flags, const double* from, double* to, std::size_t stride,
                  std::size_t n_rows, std::size_t count) {
  for (; n_rows > 0; --n_rows, from += stride, to += stride) {
    for (std::size_t i = 0; i < count; i += kLanes)
      store(to + i, load(flags + i) > 0.0 ? load(from + i) : load(to + i));
  }
}

std::size_t count_positive(const double* values, std::size_t count) {
  std::size_t found = 0;
  for (std::size_t i = 0; i < count; i += kLanes)
    found += __builtin_popcount(lanes_lt(splat(0), load(values + i)));
  return found;
}

struct LaneList {
  Index* lanes;
  std::size_t size = 0;

  void add(unsigned chosen, std::size_t first) {
    for_each_lane(chosen, first,
                  [&](std::size_t lane) { lanes[size++] = static_cast<Index>(lane); });
  }
};

std::size_t list_at_most(const double* values, double limit, std::size_t count, Index* lanes) {
  LaneList list{lanes};
  for (std::size_t i = 0; i < count; i += kLanes)
    list.add(lanes_le(load(values + i), splat(limit)), i);
  return list.size;
}

std::size_t list_signals(const double* signals, const double* live, std::size_t count,
                         Index* lanes) {
  LaneList list{lanes};
  for (std::size_t i = 0; i < count; i += kLanes)
    list.add(lanes_not_nan(load(live + i)) & ~lanes_le(abs(load(signals + i)), splat(0)), i);
  return list.size;
}

// NaN must be restored in dead lanes: explicit Euler for drift -x at dt = 1 never reads x.
std::size_t list_suspects(const StateRows& given, Index* lanes) {
  const StateRows rows = given;  // a copy, which the stores can't alias
  const std::size_t stride = rows.stride, end = rows.dim * stride;
  LaneList list{lanes};
  const auto check_pack = [&](std::size_t i) {
    const Pack mark = load(rows.live + i);
    const unsigned alive = lanes_not_nan(mark);
    unsigned good = rows.fault ? lanes_le(load(rows.fault + i), splat(0)) : alive;
    Mask spoilt{}, unmarked{};
    for (std::size_t at = i; at < end; at += stride) {
      const Pack value = load(rows.x + at);
      spoilt |= value - value != 0;
      unmarked |= value == value;
    }
    good &= lanes_not_nan(bit_cast<Pack>(spoilt));
    for (std::size_t row = 0; rows.bounded && row < rows.dim; ++row) {
      const Pack value = load(rows.x + row * stride + i);
      good &= lanes_le(splat(rows.low[row]), value) & lanes_le(value, splat(rows.high[row]));
    }
    const bool must_restore = (alive | lanes_not_nan(bit_cast<Pack>(unmarked))) != kAllLanes;
    for (std::size_t at = i; must_restore && at < end; at += stride)
      store(rows.x + at, mark == mark ? load(rows.x + at) : mark);
    list.add(alive & ~good, i);
  };
  // Without a domain, one test serves four packets: a sum is finite only if each of its terms is.
  const auto sum_at = [](const double* first) {
    return (load(first) + load(first + kLanes)) +
           (load(first + 2 * kLanes) + load(first + 3 * kLanes));
  };
  std::size_t i = 0;
  for (; !rows.bounded && !rows.fault && i + 4 * kLanes <= rows.count; i += 4 * kLanes) {
    Pack sum = sum_at(rows.live + i);
    for (std::size_t at = i; at < end; at += stride) sum += sum_at(rows.x + at);
    if (lanes_le(abs(sum), splat(kLargest)) == kAllLanes) continue;
    for (std::size_t k = 0; k < 4 * kLanes; k += kLanes) check_pack(i + k);
  }
  for (; i < rows.count; i += kLanes) check_pack(i);
  return list.size;
}

double sum_of_live(const double* values, const double* live, std::size_t count) {
  Pack sum{};
  for (std::size_t i = 0; i < count; i += kLanes)
    sum += load(live + i) == load(live + i) ? load(values + i) : splat(0);
  return Eigen::internal::predux<EigenPack>(sum);
}

// Two passes: the sum of squares itself would cancel when the mean is large.
std::array<double, 3> moments(const double* values, const double* live, std::size_t count) {
  const auto sum_of = [=](auto term) {
    Pack sum{};
    for (std::size_t i = 0; i < count; i += kLanes)
      sum += load(live + i) == load(live + i) ? term(load(values + i)) : splat(0);
    return Eigen::internal::predux<EigenPack>(sum);
  };
  const double n = sum_of([](Pack) { return splat(1); });
  if (n == 0) return {};
  const double mean = sum_of_live(values, live, count) / n;
  return {n, mean, sum_of([=](Pack value) { return (value - mean) * (value - mean); })};
}

}  // namespace

void add_rows(Kernels& table) {
  table.gather = gather;
  table.gather_evenly = gather_evenly;
  table.splice = splice;
  table.spread = spread;
  table.copy_rows = copy_rows;
  table.copy_flagged = copy_flagged;
  table.count_positive = count_positive;
  table.list_at_most = list_at_most;
  table.list_signals = list_signals;
  table.list_suspects = list_suspects;
  table.sum_of_live = sum_of_live;
  table.moments = moments;
}

}  // namespace levysde
