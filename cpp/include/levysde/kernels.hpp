// The loops that work on SIMD packets, as a table of plain functions.
//
// They alone are compiled for each instruction set, from cpp/kernels, and each build is a shared
// library of its own. Rows hold whole packets, and nothing here throws or calls back.
#pragma once

#include <algorithm>
#include <array>

#include "levysde/model/op.hpp"
#include "levysde/random/stream.hpp"

namespace levysde {

inline constexpr std::size_t kWidestPacket = 8, kPacketAlignment = kWidestPacket * sizeof(double);

// A request for noise never covers more paths than this, so its bits fit on the stack.
inline constexpr std::size_t kMaxRequest = 128;
using PairBits = std::uint64_t[2][kMaxRequest];  // for the even step and the odd one

// The polynomials of a QuantileTable.
struct Cells {
  // Coefficients in t, which runs from -1/2 to 1/2 across the cell: degree 7 fills a cache line.
  // A cell that needed halving holds NaN, then the row of its first half; the second follows it.
  struct alignas(64) Row {
    std::array<double, 8> c;
  };
  static constexpr int kOctaves = 53;

  const Row* rows;  // row 2 * cell + upper, then the halves
  int bits;         // an octave has 2^bits cells
};

// A gamma variate below about exp(kUnderflow) is drawn as 0, since subnormal numbers are slow.
inline constexpr double kUnderflow = -690;

// The random bits for one round of proposals of gamma variates, and its outcome. The lanes of the
// odd step start at `half`.
struct GammaRound {
  alignas(kPacketAlignment) PairBits normals;
  std::uint64_t tests[2 * kMaxRequest], powers[2 * kMaxRequest];
  double values[2 * kMaxRequest];
  std::uint32_t rejected[2 * kMaxRequest];  // in order
  std::size_t half, n_rejected;
};

// The terms of a contour integral, each weight * exp(power - v y), lie in packets of these parts.
enum TermPart { kVReal, kVImag, kPowerReal, kPowerImag, kWeightReal, kWeightImag, kTermParts };
struct TermSums {
  double tail, density, rounding;
};

// Sorted numbers.
struct Breaks {
  const double* values;
  std::size_t size;
  double per_unit;  // breaks in a unit of x, or 0 if they are too uneven for `nearest`

  std::size_t nearest(double x) const {
    const auto last = static_cast<double>(static_cast<std::int64_t>(size - 1));
    const double place = (x - values[0]) * per_unit + 0.5;
    return static_cast<std::int64_t>(std::min(last, std::max(0.0, place)));  // 0 for NaN
  }
};

struct CallRows {
  std::size_t count;
  std::size_t stride;
  std::size_t n_arguments;
  std::size_t n_results;
  const double* arguments;  // rows
  double* results;          // rows; a lane with a NaN argument must give NaN
};

// A dense matrix lies in panels of this many packets of rows, each column by column.
inline constexpr std::size_t kPanelPackets = 4;

// A matrix of `n_rows` blocks in a ring, a vector, and room to solve. Each entry of the blocks has
// a plane, in which it runs along the ring: as numbers, or if `by_paths` as packets.
struct RingPlanes {
  static constexpr std::size_t kWidest = 4, kWidestByPaths = 2;
  double* planes;
  std::size_t stride, n_rows, width;
  bool by_paths = false;

  static std::size_t count(std::size_t width) { return 8 * width * width + 2 * width; }
  // Each level of the reduction is padded. An odd number of lines keeps planes apart in the cache.
  static std::size_t stride_for(std::size_t n) {
    return ((n / kWidestPacket + 2 * (66 - __builtin_clzll(n))) | 1) * kWidestPacket;
  }
  // Of the block to the left (-1), on the diagonal (0) or to the right (1).
  double* entry(int side, std::size_t i, std::size_t j) const {
    return planes + (((side + 1) * width + i) * width + j) * stride;
  }
  double* vector(std::size_t i) const { return entry(2, 0, i); }
};

// The states of a block after a stage of a step, and what they must satisfy.
struct StateRows {
  double* x;
  std::size_t dim, count, stride;
  const double* live;        // NaN in a lane that had failed before
  const double* fault;       // null, or positive in a lane at fault
  const double *low, *high;  // finite, for each component
  bool bounded;              // by more than the range of doubles
};

// The largest of some logarithms of weights, and the sums of the weights relative to that.
struct WeightSums {
  double top, weight, square;
};

// An instruction for one path, whose values are numbered registers: see engine/scalar_code.hpp.
struct ScalarInstruction {
  using Handler = void (*)();  // its true type is the kernels' own

  Handler handler;
  std::uint32_t control, out, a, b, c;
};

struct Kernels {
  using Size = std::size_t;
  using Index = std::uint32_t;
  using Word = std::uint64_t;

  const char* instruction_set;
  Size packet_size;
  bool fuses_multiply_add;

  // See model/op.hpp.
  Kernel operations[kMaxOperations][8];
  Kernel sine_and_cosine;

  // Runs instructions up to the first whose handler is `scalar_stop`, and returns that one. The
  // second handler of an operation takes operand a from the instruction before.
  const ScalarInstruction* (*run_scalars)(const ScalarInstruction* first, double* registers);
  ScalarInstruction::Handler scalar_operations[kMaxOperations][2], scalar_stop;
  ScalarInstruction::Handler scalar_sine_and_cosine;  // to `out` and the next register

  // See random/stream.hpp. The second gives the even and the odd bits of one path.
  void (*random_bits)(const Stream&, const Word* paths, Size count, Word pair, Index draw,
                      Word* even, Word* odd);
  std::array<Word, 2> (*bits_of_path)(const Stream&, Word path, Word pair, Index draw);
  void (*uniforms)(const Word* bits, Size count, double* out);  // to_uniform
  // These lead with the 31 bits that matter least to a table: those below bit 32, but for the side.
  // The two draws are independent to 2^-31 in their joint distribution function.
  void (*spare_uniforms)(const Word* bits, Size count, double* out);

  // See noise/quantile_table.hpp.
  double (*quantile)(Cells, Word bits);
  void (*quantiles)(Cells, const PairBits&, Size count, double scale, double shift,
                    std::array<double*, 2> out);
  // Marsaglia and Tsang's proposal for shape + 1, times U^(1 / shape).
  void (*propose_gammas)(double shape, Cells normal, GammaRound&);
  TermSums (*sum_terms)(const double* terms, Size n_values, double y);

  // See model/lookup.hpp. A table ends with a row of NaNs, beyond its height.
  void (*search)(const Breaks&, bool right, const CallRows&);
  void (*take)(const double* table, Size height, const CallRows&);

  // Products for the lanes from `lane` on. They return how many lanes they served.
  Size (*dense_product)(const double* panels, const CallRows&, Size lane);
  Size (*sparse_product)(const Index* rows, const Index* columns, const double* values,
                         Size n_entries, const CallRows&, Size lane);
  // A matrix that lies row by row, times one or two vectors in one pass. The second may be null.
  void (*row_products)(const double* matrix, Size n_rows, Size n_columns,
                       std::array<const double*, 2> vectors, std::array<double*, 2> out);
  // Pivoted LU of a matrix that lies column by column, in place. Returns the number of exchanges.
  int (*factorise)(double* matrix, Size dim, int* exchanges);
  void (*solve)(const double* factors, Size dim, const int* exchanges, double* right_side);
  // In place. The first returns a bit for each path that has a pivot which is not positive.
  unsigned (*factorise_ring)(const RingPlanes&);
  void (*solve_ring)(const RingPlanes&);
  // out = y - r - h f. Returns twice the sum of its excess over tolerance (|y| + |r| + slack +
  // floor).
  double (*residual)(const double* y, const double* r, const double* f, const double* slack,
                     double h, double floor, double tolerance, Size size, double* out);

  // These store whole packets, since a kernel would stall on one that was written in parts.
  // out[i] = values[places[i] * stride]
  void (*gather)(const double* values, const Index* places, Size count, Size stride, double* out);
  // out[i] = values[i * stride]
  void (*gather_evenly)(const double* values, Size count, Size stride, double* out);
  // Joins pieces, each a place and a length. It may write up to a packet too far.
  void (*splice)(const double* values, const Index* pieces, Size count, double* out);
  // out[i * stride] = values[places[i]], and the rest of that packet is NaN.
  void (*spread)(const double* values, const Index* places, Size count, Size stride, double* out);
  void (*copy_rows)(const double* from, Size from_stride, double* to, Size to_stride, Size n_rows,
                    Size count);
  // to = from, in the lanes whose flag is positive
  void (*copy_flagged)(const double* flags, const double* from, double* to, Size stride,
                       Size n_rows, Size count);

  // Each returns a number of lanes, and the last three list them.
  Size (*count_positive)(const double* values, Size count);
  Size (*list_at_most)(const double* values, double limit, Size count, Index* lanes);
  // Live lanes whose signal is not zero.
  Size (*list_signals)(const double* signals, const double* live, Size count, Index* lanes);
  // Live lanes at fault or out of bounds. The states of the others that are not live become NaN.
  Size (*list_suspects)(const StateRows&, Index* lanes);

  // See inference/particle_noise.hpp.
  void (*quick_normals)(Word seed, const Word* paths, Size count, Word pair, double scale,
                        std::array<double*, 2> out);
  // logs = priors + densities. The top is NaN if one of them is.
  WeightSums (*weigh)(const double* priors, const double* densities, Size count, double* logs,
                      double* weights);
  // The mean, and the weighted sum of squared deviations.
  std::array<double, 2> (*weighted_moments)(const double* values, const double* weights, Size count,
                                            double total);

  // The number of live lanes, their mean, and the sum of their squared deviations. Zeros if none.
  std::array<double, 3> (*moments)(const double* values, const double* live, Size count);
  double (*sum_of_live)(const double* values, const double* live, std::size_t count);
};

// Given by the build of the kernels that a program links to.
#if !defined(LEVYSDE_ISA_OF_KERNELS)
extern "C" const Kernels* levysde_kernels();
#elif defined(_WIN32)
extern "C" __declspec(dllexport) const Kernels* levysde_kernels();
#else
extern "C" __attribute__((visibility("default"))) const Kernels* levysde_kernels();
#endif

inline const Kernels& kernels() {
  static const Kernels* const table = levysde_kernels();
  return *table;
}

}  // namespace levysde
