#include "levysde/noise/tempered.hpp"

#include "levysde/noise/quantile_table.hpp"
#include "levysde/noise/variates.hpp"

namespace levysde {
namespace {

constexpr double kCutError = kTableError / 2;  // for each side

// Above this alpha the mean of each side diverges, so the two are cancelled by hand.
constexpr double kNearOne = 0.98;

// c Gamma(2 - alpha) lambda^alpha / alpha, which is finite at alpha = 1.
double weight_of(double alpha, double intensity, double tempering) {
  return intensity * std::tgamma(2 - alpha) * std::pow(tempering, alpha) / alpha;
}

// A point below which the centred jumps over time t fall with a chance of at most `chance`.
double chernoff_cut(const TemperedJumps& jumps, double t, double chance, double scale) {
  double cut = -kInfinity;
  for (double s = 1e-6 / scale; s < 1e18 / scale; s *= 1.2) {
    cut = std::max(cut, (std::log(chance) - t * jumps.log_mgf(-s).real()) / s);
  }
  return cut;
}

}  // namespace

TemperedJumps::TemperedJumps(double alpha, double intensity, double tempering, bool centred)
    : alpha_(alpha),
      tempering_(tempering),
      weight_(weight_of(alpha, intensity, tempering)),
      centred_(centred) {
  if (intensity > 0 && !(weight_ > 1e-305 && weight_ < 1e305)) {
    throw Refusal("intensity times tempering^alpha is beyond the range of floats");
  }
}

Complex TemperedJumps::log_mgf(Complex v) const {
  if (weight_ == 0) return 0;
  const Complex x = -v / tempering_;
  const double epsilon = alpha_ - 1;
  if (centred_ && std::norm(x) < 0.01) {  // the closed forms cancel here
    Complex term = x * x * (alpha_ / 2), sum = term;
    for (int n = 2; std::abs(term.real()) + std::abs(term.imag()) >
                    1e-17 * (std::abs(sum.real()) + std::abs(sum.imag()));
         ++n) {
      sum += term *= x * ((alpha_ - n) / (n + 1));
    }
    return weight_ * sum;
  }
  if (x == -1.0) return centred_ ? weight_ : -weight_ / epsilon;
  const Complex logarithm = log1p(x);
  if (!centred_) return weight_ / epsilon * expm1(alpha_ * logarithm);
  if (alpha_ < 0.5) return weight_ / epsilon * (expm1(alpha_ * logarithm) - alpha_ * x);
  return weight_ * ((1.0 + x) * expm1_over(epsilon, logarithm) - x);
}

TemperedVariate::TemperedVariate(double alpha, double intensity, double tempering, double dt)
    : stable_(alpha, 1), tempering_(tempering) {
  if (intensity == 0) return;
  const double delta = 1 - alpha, weight = weight_of(alpha, intensity, tempering);
  const double cosine_over = delta == 0 ? kHalfPi : std::sin(kHalfPi * delta) / delta;
  const auto log_scale_at = [&](double t) {
    return std::log(t * weight_of(alpha, intensity, 1) * cosine_over) / alpha;
  };
  if (alpha < 1) {
    const double rejections = dt * weight / delta;  // acceptance is exp(-this)
    pieces_ = std::max(1.0, std::round(rejections));
    cost_ = pieces_ * std::exp(rejections / pieces_);
    log_scale_ = log_scale_at(dt / pieces_);
    location_ = stable_.in_s0() ? std::exp(log_scale_) * stable_.skew() : 0;
    return;
  }
  // Baeumer and Meerschaert, "Tempered stable Lévy motion and transient super-diffusion", 2010.
  const TemperedJumps jumps(alpha, intensity, tempering, true);
  cost_ = kInfinity;
  for (double n = 1; n <= kMostProposals && n < cost_; n *= 2) {
    const double t = dt / n, log_scale = log_scale_at(t);
    const double cut = chernoff_cut(jumps, t, kCutError / n, std::exp(log_scale));
    const double cost = n * std::exp(t * weight - tempering * cut);
    if (!(cost < cost_)) continue;
    pieces_ = n, cost_ = cost, log_scale_ = log_scale, cut_ = cut;
    // The proposal is the untempered law, placed so that tempering it gives mean 0.
    const double half = std::sin((kPi / 4) * delta);
    const double log_ratio_over =
        delta == 0 ? 1 : (std::log1p(-2 * half * half) - std::log1p(-delta)) / delta;
    const double factor = stable_.in_s0()
                              ? expm1_over(delta, log_scale + std::log(tempering) + log_ratio_over)
                              : -1 / delta;
    location_ = t * weight * alpha / tempering * factor;
  }
}

double TemperedVariate::operator()(BitSequence& bits) const {
  double sum = 0;
  for (double done = 0; done < pieces_;) {
    const double proposal = stable_.variate(bits, log_scale_) + location_;
    if (exponential_variate(bits) >= tempering_ * (proposal - cut_)) sum += proposal, ++done;
  }
  return sum;
}

Complex TemperedStable::psi(Complex u) const {
  const Complex v(-u.imag(), u.real());
  const bool centred = alpha > kNearOne;
  return TemperedJumps(alpha, intensity[0], tempering[0], centred).log_mgf(-v) +
         TemperedJumps(alpha, intensity[1], tempering[1], centred).log_mgf(v) +
         (centred ? mean() * v : 0);
}

double TemperedStable::mean() const {
  if (alpha >= 1) return 0;
  double sum = alpha > kNearOne ? (intensity[1] - intensity[0]) / (1 - alpha) : 0;
  for (const int side : {0, 1}) {
    const double rest = alpha > kNearOne ? -expm1_over(alpha - 1, std::log(tempering[side]))
                                         : std::pow(tempering[side], alpha - 1) / (1 - alpha);
    sum += (side ? rest : -rest) * intensity[side];
  }
  return std::tgamma(2 - alpha) * sum;
}

Exponent TemperedStable::exponent(double dt, double& shift) const {
  const bool symmetric = intensity[0] == intensity[1] && tempering[0] == tempering[1];
  std::vector<TemperedJumps> sides;
  shift = alpha > kNearOne ? dt * mean() : 0;
  for (const int side : {0, 1}) {
    // A plain sum that lies many times its spread from 0 is inverted about its mean.
    const double weight = dt * weight_of(alpha, intensity[side], tempering[side]) * alpha;
    const bool centred = alpha > kNearOne || weight > 400 * (1 - alpha) * (1 - alpha);
    if (centred && alpha <= kNearOne) {
      shift += (side ? weight : -weight) / (1 - alpha) / tempering[side];
    }
    sides.emplace_back(alpha, dt * intensity[side], tempering[side], centred);
  }
  const auto evaluate = [sides](std::vector<Complex>& values) {
    for (Complex& u : values) {
      const Complex v(-u.imag(), u.real());
      u = sides[0].log_mgf(-v) + sides[1].log_mgf(v);
    }
  };
  const auto edge = [&](int side) { return intensity[side] > 0 ? tempering[side] : kInfinity; };
  return {evaluate, edge(0), edge(1), 0, symmetric};
}

Sampler TemperedStable::direct_sampler(double dt) const {
  const TemperedVariate left(alpha, intensity[0], tempering[0], dt);
  const TemperedVariate right(alpha, intensity[1], tempering[1], dt);
  if (!(left.cost() + right.cost() <= kMostProposals)) {
    throw Refusal("rejection would need over 2,000 proposals for each draw");
  }
  const SourcePtr source = direct_source([=](BitSequence& bits) {
    const double up = right(bits);
    return up - left(bits);
  });
  if (alpha < 1) return {source, "tilted rejection", 0};
  return {source, "Baeumer-Meerschaert", 2 * kCutError};
}

Sampler TemperedStable::sampler(double dt) const {
  // Such a law spreads over hundreds of decades, which makes a table slow to build and to use.
  const double weight =
      weight_of(alpha, intensity[0], tempering[0]) + weight_of(alpha, intensity[1], tempering[1]);
  if (alpha < 0.1 && dt * weight < 5) return direct_sampler(dt);
  try {
    double shift;
    Sampler table = table_sampler(exponent(dt, shift));
    table.source = affine_source(table.source, 1, shift);
    return table;
  } catch (const Refusal& no_table) {
    try {
      return direct_sampler(dt);
    } catch (const Refusal& no_rejection) {
      throw Refusal(std::string(no_table.what()) + ", and " + no_rejection.what());
    }
  }
}

}  // namespace levysde
