// Compound Poisson and gamma increments.
#pragma once

#include "levysde/noise/quantile_table.hpp"

namespace levysde {

// The law of a jump, as a way to draw the sum of `count` > 0 independent ones.
struct Jumps {
  std::function<double(double count, BitSequence& bits)> sum;

  // These three take the same time for any count. A deviation of 0 gives a constant.
  static Jumps normal(double mean, double deviation);
  static Jumps gamma(double shape, double scale, double location);
  static Jumps stable(double alpha, double beta, double scale,
                      double location);  // of a StandardStable

  static Jumps tabulated(const TailQuantiles& quantiles);

  // With a chance in proportion to weights[i], one of firsts[i] + {0, ..., sizes[i] - 1}.
  static Jumps in_blocks(std::vector<double> firsts, std::vector<double> sizes,
                         std::vector<double> weights);
};

SourcePtr compound_poisson_source(double mean_count, Jumps jumps);

SourcePtr jump_source(Jumps jumps);  // draws one jump

// The sum of values[i] times an independent Poisson count of mean means[i].
SourcePtr poisson_mix_source(std::vector<double> values, const std::vector<double>& means);

SourcePtr gamma_source(double shape);  // of rate 1, by rejection

}  // namespace levysde
