#include <numeric>
#include <set>

#include "philox.hpp"
#include "problems.hpp"

namespace levysde::test {

TEST(philox_gives_the_known_answers) {
  struct Answer {
    Counter<std::uint64_t> counter;
    std::uint64_t key;
    Counter<std::uint64_t> words;
  };
  // From Random123 (D. E. Shaw Research). The key's first word is the low one here.
  const Answer answers[] = {{{0, 0, 0, 0}, 0, {0x6627e8d5, 0xe169c58d, 0xbc57ac4c, 0x9b00dbd8}},
                            {{0xffffffff, 0xffffffff, 0xffffffff, 0xffffffff},
                             0xffffffffffffffff,
                             {0x408f276d, 0x41c83b0e, 0xa20bc7c6, 0x6d5451fd}},
                            {{0x243f6a88, 0x85a308d3, 0x13198a2e, 0x03707344},
                             0x299f31d0a4093822,
                             {0xd16cfe09, 0x94fdcceb, 0x5001e420, 0x24126ea1}}};
  for (const Answer& answer : answers) {
    const auto [a, b, c, d] = answer.counter;
    const auto scalar = Philox<std::uint64_t>(answer.key)(std::array{answer.counter})[0];
    const auto packed = Philox<Bits>(answer.key)(std::array{
        Counter<Bits, Bits, Bits, std::uint64_t>{Bits{} + a, Bits{} + b, Bits{} + c, d}})[0];
    const std::array expected{answer.words.a << 32 | answer.words.b,
                              answer.words.c << 32 | answer.words.d};
    CHECK(scalar == expected);
    for (std::size_t i = 0; i < kLanes; ++i)
      CHECK(std::array<std::uint64_t, 2>{packed[0][i], packed[1][i]} == expected);
  }
}

using BitPair = std::array<std::uint64_t, 2>;

BitPair bits_at(const Stream& stream, std::uint64_t path, std::uint64_t pair, std::uint32_t draw) {
  std::uint64_t paths[kWidestPacket] = {path}, even[kWidestPacket], odd[kWidestPacket];
  random_bits(stream, paths, 1, pair, draw, even, odd);
  return {even[0], odd[0]};
}

TEST(the_first_address_is_philox_of_zero) {
  CHECK(bits_at({0, Purpose::brownian}, 0, 0, 0) ==
        BitPair{0x6627e8d5e169c58d, 0xbc57ac4c9b00dbd8});
}

TEST(no_two_fields_of_an_address_overlap) {
  std::vector<std::uint64_t> drawn;
  const auto take = [&](BitPair bits) { drawn.insert(drawn.end(), bits.begin(), bits.end()); };
  const Stream zero{0, Purpose::brownian};
  take(bits_at(zero, 0, 0, 0));
  for (std::uint64_t bit = 1; bit != 0; bit <<= 1) {
    const auto small = static_cast<std::uint32_t>(bit);
    take(bits_at({bit, zero.purpose}, 0, 0, 0));
    if (bit < kMaxPaths) take(bits_at(zero, bit, 0, 0));
    if (bit < kMaxSteps / 2) take(bits_at(zero, 0, bit, 0));
    if (bit < kMaxDraws) take(bits_at(zero, 0, 0, small));
    if (bit < 4) take(bits_at({0, static_cast<Purpose>(bit)}, 0, 0, 0));
    if (bit < kMaxEnsembles) take(bits_at({0, zero.purpose, small}, 0, 0, 0));
    if (bit < kMaxColumns) take(bits_at({0, zero.purpose, 0, small}, 0, 0, 0));
    if (bit < kMaxTerms) take(bits_at({0, zero.purpose, 0, 0, small}, 0, 0, 0));
  }
  for (std::uint64_t step = 0; step < 4; ++step) {
    BitSequence sequence(zero, 0, step);
    for (int k = 0; k < 9; ++k) drawn.push_back(sequence.next());
  }
  CHECK(std::set(drawn.begin(), drawn.end()).size() == drawn.size());
}

TEST(bits_do_not_depend_on_the_other_paths_asked_for) {
  for (std::size_t count = 1; count <= 100; ++count) {
    std::vector<std::uint64_t> paths(padded(count)), even(paths.size()), odd(paths.size());
    std::iota(paths.begin(), paths.end(), 0xffffffc0);  // the longer requests pass 2^32
    random_bits({7}, paths.data(), count, 5, 3, even.data(), odd.data());
    for (std::size_t i = 0; i < count; ++i)
      CHECK(bits_at({7}, paths[i], 5, 3) == BitPair{even[i], odd[i]});
  }
}

TEST(lanes_along_time_have_the_bits_of_their_own_steps) {
  // The second start takes the longer requests across 2^32 pairs.
  for (const std::uint64_t start : {std::uint64_t{5}, std::uint64_t{0xffffffc0}}) {
    for (std::size_t count = 1; count <= 100; ++count) {
      std::vector<std::uint64_t> paths(padded(count)), even(paths.size()), odd(paths.size());
      for (std::size_t i = 0; i < count; ++i) paths[i] = pairs_ahead(i % 3, i);
      random_bits({7}, paths.data(), count, start, kMaxDraws, even.data(), odd.data());
      for (std::size_t i = 0; i < count; ++i) {
        BitSequence sequence({7}, i % 3, 2 * (start + i));
        CHECK(even[i] == sequence.next() && odd[i] == sequence.next());
      }
    }
  }
}

TEST(a_uniform_takes_neither_endpoint) {
  CHECK(to_uniform(0) == 0x1p-53);
  CHECK(to_uniform(~std::uint64_t{0}) == 1 - 0x1p-53);
}

}  // namespace levysde::test
