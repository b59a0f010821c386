// Addresses random bits by what they are for, so that no draw depends on the order of drawing.
//
//   word 0   path, low 32 bits
//   word 1   pair of steps, low 32 bits
//   word 2   path, high 8 | pair, high 6 | column 12 | term 6
//   word 3   purpose 2 | ensemble 6 | draw 24
//
// One counter gives 128 bits: 64 for step 2 * pair and 64 for step 2 * pair + 1.
#pragma once

#include <cstddef>
#include <cstdint>

namespace levysde {

inline constexpr std::uint64_t kMaxPaths = std::uint64_t{1} << 40;
inline constexpr std::uint64_t kMaxSteps = std::uint64_t{1} << 39;
inline constexpr std::uint32_t kMaxColumns = 1 << 12;
inline constexpr std::uint32_t kMaxTerms = 1 << 6;
inline constexpr std::uint32_t kMaxEnsembles = 1 << 6;
inline constexpr std::uint32_t kMaxDraws = 1 << 23;

enum class Purpose : std::uint32_t { brownian, levy, bridge, sample };

struct Stream {
  std::uint64_t key = 0;
  Purpose purpose = Purpose::sample;
  std::uint32_t ensemble = 0;  // independent runs on one seed: a level, a reference
  std::uint32_t column = 0;
  std::uint32_t term = 0;  // of a sum of laws
};

// Wherever a path is asked for, this may stand for it: the same path, some pairs of steps later.
// It lets the lanes of one request run along time when there are few paths.
inline std::uint64_t pairs_ahead(std::uint64_t path, std::uint64_t pairs) {
  return path + pairs * kMaxPaths;
}

// In a stream with this column, those places count columns instead: the lanes run along one path's
// noises, for a large system.
inline constexpr std::uint32_t kColumnsInLanes = kMaxColumns;
inline std::uint64_t in_column(std::uint64_t path, std::uint64_t column) {
  return path + column * kMaxPaths;
}

// Fills even[i] and odd[i] for paths[i]. All three hold padded(count) entries; draw < kMaxDraws.
void random_bits(const Stream& stream, const std::uint64_t* paths, std::size_t count,
                 std::uint64_t pair, std::uint32_t draw, std::uint64_t* even, std::uint64_t* odd);

// Uniform on (0, 1), from 52 bits. Neither endpoint is taken.
inline double to_uniform(std::uint64_t bits) {
  return (static_cast<double>(bits >> 12) + 0.5) * 0x1p-52;
}

// The bits of one path at one step, for samplers that don't know in advance how many they need.
// They are independent of those from random_bits. Throws after kMaxDraws values.
class BitSequence {
 public:
  BitSequence(const Stream& stream, std::uint64_t path, std::uint64_t step)
      : stream_(stream), path_(path), step_(step) {}

  std::uint64_t next();
  double uniform() { return to_uniform(next()); }

 private:
  Stream stream_;
  std::uint64_t path_;
  std::uint64_t step_;
  std::uint64_t spare_ = 0;
  std::uint32_t used_ = 0;
};

}  // namespace levysde
