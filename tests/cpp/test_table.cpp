#include <algorithm>

#include "levysde/noise/sample.hpp"
#include "problems.hpp"

namespace levysde::test {

std::vector<double> cauchy_tail(bool upper, const std::vector<double>& probabilities) {
  Values quantiles;
  for (const double p : probabilities) quantiles.push_back((upper ? 1 : -1) / std::tan(kPi * p));
  return quantiles;
}

// Kolmogorov's distance times the root of the sample size. It exceeds 1.95 once in 1,000.
double kolmogorov(const Source& source, const std::function<double(double)>& cdf) {
  Values draws(100'001);
  sample(source, 1, 0, draws.size(), draws.data());
  std::sort(draws.begin(), draws.end());
  const auto n = static_cast<double>(draws.size());
  double distance = 0;
  for (std::size_t i = 0; i < draws.size(); ++i)
    distance = std::max(distance, std::abs(cdf(draws[i]) - (static_cast<double>(i) + 0.5) / n));
  return (distance + 0.5 / n) * std::sqrt(n);
}

TEST(gaussian_draws_are_normal) {
  const auto normal = [](double x) { return 0.5 * std::erfc(-x * kRootHalf); };
  CHECK(kolmogorov(*gaussian_source(1), normal) < 1.95);
  CHECK(kolmogorov(*gaussian_source(1.05), normal) > 1.95);
}

TEST(a_table_of_a_heavy_tailed_law_gives_that_law) {
  const TableSource source(std::make_shared<QuantileTable>(cauchy_tail), 2, 3);
  CHECK(kolmogorov(source, [](double x) { return 0.5 + std::atan((x - 3) / 2) / kPi; }) < 1.95);
}

TEST(two_tables_agree_on_the_probability_of_any_bits) {
  // Random bits never reach the far tails, so these have long runs of zeros and of ones.
  const QuantileTable cauchy(cauchy_tail);
  BitSequence random({3}, 0, 0);
  for (int shift = 0; shift < 64; ++shift) {
    constexpr std::size_t kCount = 16;
    PairBits words;
    for (std::size_t i = 0; i < kCount; ++i) {
      words[0][i] = (random.next() >> shift) ^ (0 - i % 2);
      words[1][i] = (random.next() << shift) ^ (0 - i % 2);
    }
    double values[2][kCount];
    cauchy.transform(words, kCount, 1, 0, {values[0], values[1]});
    for (std::size_t i = 0; i < 2 * kCount; ++i) {
      const std::uint64_t bits = words[i % 2][i / 2];
      const double value = values[i % 2][i / 2], tail = std::atan2(1, std::abs(value)) / kPi;
      const double normal_tail = 0.5 * std::erfc(std::abs((*gaussian_table())(bits)) * kRootHalf);
      CHECK_NEAR(tail, normal_tail, 2 * kTableError);
      if (tail > 1e-12) CHECK_NEAR(tail / normal_tail, 1, 2e-3);
      CHECK_NEAR(cauchy(bits), value, 1e-14 * (1 + std::abs(value)));
    }
  }
}

TEST(quantiles_that_are_not_numbers_are_refused) {
  const TailQuantiles broken = [](bool, const Values& p) { return Values(p.size(), kNaN); };
  CHECK_THROWS(Refusal, QuantileTable{broken});
}

}  // namespace levysde::test
