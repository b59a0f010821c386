// Cyclic reduction of a ring of small blocks, with the lanes along the ring or across paths.
// Both take the same operations in the same order, so the bits agree.
//
// Each level eliminates the odd rows, so unlike a sweep it never waits for the last division. A
// level of odd length first gains a row x = left + right, which leaves the others' solution alone.
#include <utility>

#include "parts.hpp"

namespace levysde {
namespace {

// Each loop over a block is unrolled, so that its packets stay in registers.
template <std::size_t Count, class Visit>
void unrolled(Visit visit) {
#pragma GCC unroll 16
  for (std::size_t k = 0; k < Count; ++k) visit(k);
}

template <std::size_t... K>
Pack every_other(const double* from, std::size_t odd, std::index_sequence<K...>) {
  const Pack low = load(from), high = load(from + kLanes);
  return Pack{(2 * K < kLanes ? low : high)[(2 * K + odd) % kLanes]...};
}

template <std::size_t... K>
void interleave(double* to, Pack even, Pack odd, std::index_sequence<K...>) {
  store(to, Pack{(K % 2 ? odd : even)[K / 2]...});
  store(to + kLanes, Pack{(K % 2 ? odd : even)[(kLanes + K) / 2]...});
}

// The lanes of two packets in a row, from `first` on.
template <std::size_t... K>
Pack window(Pack low, Pack high, std::size_t first, std::index_sequence<K...>) {
  return Pack{(K + first < kLanes ? low : high)[(K + first) % kLanes]...};
}

template <std::size_t Width, bool ByPaths>
class Reduction {
 public:
  explicit Reduction(const RingPlanes& ring) : ring_(ring) {}

  [[gnu::flatten]] unsigned factorise() const {
    unsigned folds = 0;
    std::size_t at = kStep;
    for (std::size_t n = ring_.n_rows; n > 1; n = (n + 1) / 2, at += room_for(n)) {
      const std::size_t half = (n + 1) / 2;
      if (n % 2) add_row(n);
      for (std::size_t i = 0; i < half; i += kStep) {
        Block inverse = alternate<kSize>(kOwn, i, 1);
        folds |= invert(inverse) & real_lanes(half - i);
        put(kInverse, at + i, inverse);
        put(kToLeft, at + i, times(inverse, alternate<kSize>(kLeft, i, 1)));
        put(kToRight, at + i, times(inverse, alternate<kSize>(kRight, i, 1)));
      }
      for (const auto which : {kToLeft, kToRight}) close<kSize>(which, at, half);
      for (std::size_t i = 0; i < half; i += kStep) {
        const Block left = alternate<kSize>(kLeft, i, 0), right = alternate<kSize>(kRight, i, 0);
        put(kFromLeft, at + i, left), put(kFromRight, at + i, right);
        const Block own = less(alternate<kSize>(kOwn, i, 0), left, before<kSize>(kToRight, at + i));
        put(kOwn, i, less(own, right, get<kSize>(kToLeft, at + i)));
        put(kLeft, i, less(Block{}, left, before<kSize>(kToLeft, at + i)));
        put(kRight, i, less(Block{}, right, get<kSize>(kToRight, at + i)));
      }
    }
    Block last = get<kSize>(kOwn, 0);
    unrolled<kSize>(
        [&](std::size_t k) { last[k] += load(row(kLeft + k, 0)) + load(row(kRight + k, 0)); });
    folds |= invert(last) & real_lanes(1);
    put(kOwn, 0, last);
    return ByPaths ? folds : folds != 0;
  }

  // Solves the level of `n` rows, whose factors start at `at`, and so all the later ones.
  void solve(std::size_t n, std::size_t at = kStep) const {
    if (n == 1) return put(kVector, 0, times(get<kSize>(kOwn, 0), get<Width>(kVector, 0)));
    const std::size_t half = (n + 1) / 2;
    reduce(n, half, at);
    solve(half, at + room_for(half));
    expand(half, at);
  }

 private:
  static constexpr std::size_t kSize = Width * Width;
  static constexpr std::size_t kStep = ByPaths ? 1 : kLanes, kInRow = kLanes / kStep;
  // The first planes: three blocks of the matrix, the vector, and what each level keeps of its odd
  // rows (their part of the solution, their inverse, that times their links) and of its even ones.
  static constexpr std::size_t kLeft = 0, kOwn = kSize, kRight = 2 * kSize, kVector = 3 * kSize,
                               kOdd = kVector + Width, kInverse = kOdd + Width,
                               kToLeft = kInverse + kSize, kToRight = kToLeft + kSize,
                               kFromLeft = kToRight + kSize, kFromRight = kFromLeft + kSize;
  using Block = std::array<Pack, kSize>;  // row by row
  using Lanes = std::make_index_sequence<kLanes>;

  [[gnu::flatten]] void reduce(std::size_t n, std::size_t half, std::size_t at) const {
    for (std::size_t k = 0; n % 2 && k < Width; ++k) std::fill_n(row(kVector + k, n), kInRow, 0.0);
    for (std::size_t i = 0; i < half; i += kStep)
      put(kOdd, at + i, times(get<kSize>(kInverse, at + i), alternate<Width>(kVector, i, 1)));
    close<Width>(kOdd, at, half);
    for (std::size_t i = 0; i < half; i += kStep) {
      const auto even = less(alternate<Width>(kVector, i, 0), get<kSize>(kFromRight, at + i),
                             get<Width>(kOdd, at + i));
      put(kVector, i, less(even, get<kSize>(kFromLeft, at + i), before<Width>(kOdd, at + i)));
    }
  }

  // It goes backwards, since the solution spreads over its own place.
  [[gnu::flatten]] void expand(std::size_t half, std::size_t at) const {
    std::array<Pack, Width> later{};
    for (std::size_t i = room_for(half) - kStep; i > 0;) {
      i -= kStep;
      auto even = get<Width>(kVector, i), next = even;
      unrolled<Width>([&](std::size_t k) {
        next[k] = window(even[k], std::exchange(later[k], even[k]), kInRow, Lanes{});
        if (i + kStep >= half)
          next[k] = select(real_lanes(half - i - 1), next[k], spread(kVector + k, 0));
      });
      auto odd = less(get<Width>(kOdd, at + i), get<kSize>(kToLeft, at + i), even);
      odd = less(odd, get<kSize>(kToRight, at + i), next);
      if (ByPaths) put(kVector, 2 * i, even), put(kVector, 2 * i + 1, odd);
      for (std::size_t k = 0; !ByPaths && k < Width; ++k)
        interleave(row(kVector + k, 2 * i), even[k], odd[k], Lanes{});
    }
  }

  void add_row(std::size_t n) const {
    for (std::size_t k = 0; k < kSize; ++k) {
      for (std::size_t lane = 0; lane < kInRow; ++lane) {
        const auto at = [&](auto first, auto i) -> double& { return row(first + k, i)[lane]; };
        at(kOwn, 0) -= at(kLeft, 0), at(kOwn, n - 1) -= at(kRight, n - 1);
        at(kLeft, n) = at(kRight, n) = -(at(kOwn, n) = k % (Width + 1) == 0);
      }
    }
  }

  static std::size_t room_for(std::size_t n) { return (n + 2 * kStep - 1) / kStep * kStep; }
  static unsigned real_lanes(std::size_t rows_left) {
    return rows_left < kStep ? (1u << rows_left) - 1 : kAllLanes;
  }
  double* row(std::size_t plane, std::size_t i) const {
    return ring_.planes + (plane * ring_.stride + i) * kInRow;
  }
  template <std::size_t Count>
  std::array<Pack, Count> get(std::size_t first, std::size_t i) const {
    std::array<Pack, Count> all;
    unrolled<Count>([&](std::size_t k) { all[k] = load(row(first + k, i)); });
    return all;
  }
  template <std::size_t Count>
  std::array<Pack, Count> alternate(std::size_t first, std::size_t i, std::size_t odd) const {
    if (ByPaths) return get<Count>(first, 2 * i + odd);
    std::array<Pack, Count> all;
    unrolled<Count>([&](auto k) { all[k] = every_other(row(first + k, 2 * i), odd, Lanes{}); });
    return all;
  }
  template <std::size_t Count>
  void put(std::size_t first, std::size_t i, const std::array<Pack, Count>& all) const {
    unrolled<Count>([&](std::size_t k) { store(row(first + k, i), all[k]); });
  }
  // The rows before those from i on. Packets are read as they were stored, or else they would
  // stall.
  template <std::size_t Count>
  std::array<Pack, Count> before(std::size_t first, std::size_t i) const {
    auto all = get<Count>(first, i - kStep);
    unrolled<Count>([&](auto k) {
      all[k] = window(all[k], load(row(first + k, i)), kLanes - kInRow, Lanes{});
    });
    return all;
  }
  Pack spread(std::size_t plane, std::size_t i) const {
    return ByPaths ? load(row(plane, i)) : splat(*row(plane, i));
  }
  // The last of `n` rows is repeated before the first.
  template <std::size_t Count>
  void close(std::size_t first, std::size_t at, std::size_t n) const {
    unrolled<Count>(
        [&](auto k) { store(row(first + k, at - kStep), spread(first + k, at + n - 1)); });
  }

  // `b` is a block or a column.
  template <std::size_t Count>
  static auto times(const Block& a, const std::array<Pack, Count>& b) {
    constexpr std::size_t columns = Count / Width;
    std::array<Pack, Count> product{};
    unrolled<Count>([&](std::size_t k) {
      unrolled<Width>([&](std::size_t j) {
        product[k] = madd(a[k / columns * Width + j], b[j * columns + k % columns], product[k]);
      });
    });
    return product;
  }
  template <std::size_t Count>
  static auto less(std::array<Pack, Count> from, const Block& a, const std::array<Pack, Count>& b) {
    const auto product = times(a, b);
    unrolled<Count>([&](std::size_t k) { from[k] -= product[k]; });
    return from;
  }

  // Gauss-Jordan, in place. Returns the lanes with a pivot that is not positive.
  static unsigned invert(Block& a) {
    unsigned reversed = 0;
    unrolled<Width>([&](std::size_t p) {
      reversed |= lanes_le(a[p * Width + p], Pack{});
      const Pack inverse = 1.0 / std::exchange(a[p * Width + p], splat(1));
      unrolled<Width>([&](std::size_t j) { a[p * Width + j] *= inverse; });
      unrolled<Width>([&](std::size_t i) {
        if (i == p) return;
        const Pack factor = std::exchange(a[i * Width + p], Pack{});
        unrolled<Width>([&](std::size_t j) { a[i * Width + j] -= factor * a[p * Width + j]; });
      });
    });
    return reversed;
  }

  RingPlanes ring_;
};

template <class Work>
auto with_width(const RingPlanes& ring, Work work) {
  const std::size_t width = ring.width;
  if (ring.by_paths)
    return width == 1 ? work(Reduction<1, true>{ring}) : work(Reduction<2, true>{ring});
  if (width < 3)
    return width == 1 ? work(Reduction<1, false>{ring}) : work(Reduction<2, false>{ring});
  return width == 3 ? work(Reduction<3, false>{ring}) : work(Reduction<4, false>{ring});
}

double residual(const double* y, const double* r, const double* f, const double* slack, double h,
                double floor, double tolerance, std::size_t size, double* out) {
  const auto all = [=](auto* values) { return Eigen::ArrayXd::Map(values, size); };
  all(out) = all(y) - all(r) - h * all(f);
  const auto sizes = all(y).abs() + all(r).abs() + all(slack) + floor;
  const auto excess = all(out).abs() - tolerance * sizes;
  return (excess + excess.abs()).sum();  // unlike a maximum, this keeps a NaN
}

}  // namespace

void add_ring(Kernels& table) {
  table.factorise_ring = [](const RingPlanes& ring) {
    return with_width(ring, [](const auto& each) { return each.factorise(); });
  };
  table.solve_ring = [](const RingPlanes& ring) {
    with_width(ring, [&](const auto& each) { each.solve(ring.n_rows); });
  };
  table.residual = residual;
}

}  // namespace levysde
