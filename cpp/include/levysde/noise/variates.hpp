// Exact draws of the classical laws, one at a time, from which the direct samplers are made.
#pragma once

#include <utility>

#include "levysde/lanes.hpp"
#include "levysde/noise/source.hpp"

namespace levysde {

double exponential_variate(BitSequence& bits);
double normal_variate(BitSequence& bits);
double gamma_variate(double shape, BitSequence& bits);  // of rate 1

class PoissonVariate {
 public:
  explicit PoissonVariate(double mean);
  double operator()(BitSequence& bits) const;

  // For small means: the count whose upper tail the uniform falls in.
  static constexpr double kSmallMean = 10;
  double from_uniform(double uniform) const;
  double chance_of_any() const { return any_; }

 private:
  double mean_, none_, any_;
};

// A source from a function that takes a BitSequence and gives one increment.
template <class Draw>
SourcePtr direct_source(Draw draw_one) {
  class Direct final : public Source {
   public:
    explicit Direct(Draw one) : one_(std::move(one)) {}
    void draw(const Request& request) const override {
      for (const int odd : {0, 1}) {
        double* out = odd ? request.odd : request.even;
        for (std::size_t i = 0; i < request.count; ++i) {
          BitSequence bits(request.stream, request.paths[i], 2 * request.pair + odd);
          out[i] = one_(bits);
        }
        for (std::size_t i = request.count; i < padded(request.count); ++i) out[i] = 0;
      }
    }

   private:
    Draw one_;
  };
  return std::make_shared<Direct>(std::move(draw_one));
}

}  // namespace levysde
