#include "levysde/noise/sampler.hpp"

#include <algorithm>
#include <utility>

#include "levysde/noise/distribution.hpp"
#include "levysde/noise/gaussian.hpp"

namespace levysde {
namespace {

// Calls visit(values, row) for each of the 2 * dim rows of a request.
template <class Visit>
void for_each_row(const Request& request, std::size_t dim, Visit visit) {
  for (std::size_t column = 0; column < dim; ++column) {
    visit(request.even + column * request.stride, column);
    visit(request.odd + column * request.stride, dim + column);
  }
}

// The same request, answered in the first 2 * dim rows of its scratch space.
Request into_scratch(Request request, std::size_t dim) {
  request.even = request.scratch;
  request.odd = request.even + dim * kMaxRequest;
  request.scratch = request.odd + dim * kMaxRequest;
  request.stride = kMaxRequest;
  return request;
}

class Affine final : public Source {
 public:
  Affine(SourcePtr inner, double scale, double shift)
      : inner_(std::move(inner)), scale_(scale), shift_(shift) {}
  std::size_t dim() const override { return inner_->dim(); }
  std::size_t scratch_size() const override { return inner_->scratch_size(); }
  void draw(const Request& request) const override {
    inner_->draw(request);
    for_each_row(request, dim(), [&](double* values, std::size_t) {
      kernel_for(Op::madd, 0b110)(values, values, &scale_, &shift_, request.count);
    });
  }

 private:
  SourcePtr inner_;
  double scale_, shift_;
};

class Sum final : public Source {
 public:
  explicit Sum(std::vector<SourcePtr> terms) : terms_(std::move(terms)) {}
  const std::vector<SourcePtr>& terms() const { return terms_; }
  std::size_t dim() const override { return terms_[0]->dim(); }
  std::size_t scratch_size() const override {
    std::size_t most = 0;
    for (const SourcePtr& term : terms_) most = std::max(most, term->scratch_size());
    return 2 * dim() * kMaxRequest + most;
  }
  void draw(const Request& request) const override {
    terms_[0]->draw(request);
    Request part = into_scratch(request, dim());
    for (std::size_t k = 1; k < terms_.size(); ++k) {
      ++part.stream.term;
      terms_[k]->draw(part);
      for_each_row(request, dim(), [&](double* values, std::size_t row) {
        add_rows(values, values, part.even + row * kMaxRequest, request.count);
      });
    }
  }

 private:
  std::vector<SourcePtr> terms_;
};

class Subordinated final : public Source {
 public:
  Subordinated(SourcePtr clock, std::size_t dim, double scale, double drift, bool rooted)
      : clock_(std::move(clock)),
        normal_(gaussian_table(), scale),
        dim_(dim),
        drift_(drift),
        rooted_(rooted) {}
  std::size_t dim() const override { return dim_; }
  std::size_t scratch_size() const override { return 2 * kMaxRequest + clock_->scratch_size(); }
  void draw(const Request& request) const override {
    const Request clock = into_scratch(request, 1);
    clock_->draw(clock);
    for_each_row(clock, 1, [&](double* values, std::size_t) {
      if (!rooted_) kernel_for(Op::sqrt, 0)(values, values, nullptr, nullptr, request.count);
    });
    Request column = request;
    for (std::size_t j = 0; j < dim_; ++j) {
      normal_.draw(column, 1);  // the clock has draw 0 of the first column
      for_each_row(column, 1, [&](double* values, std::size_t row) {
        const double* const root = clock.even + row * kMaxRequest;
        if (drift_ != 0) kernel_for(Op::madd, 0b010)(values, root, &drift_, values, request.count);
        kernel_for(Op::multiply, 0)(values, root, values, nullptr, request.count);
      });
      if (j + 1 == dim_) break;
      ++column.stream.column;
      column.even += request.stride;
      column.odd += request.stride;
    }
  }

 private:
  SourcePtr clock_;
  TableSource normal_;
  std::size_t dim_;
  double drift_;
  bool rooted_;
};

}  // namespace

Sampler table_sampler(const Exponent& exponent) {
  return {std::make_shared<TableSource>(Distribution(exponent).table()), "table", kTableError};
}

SourcePtr affine_source(SourcePtr source, double scale, double shift) {
  if (!std::isfinite(scale) || !std::isfinite(shift)) {
    throw Refusal("its scale or location is beyond the range of floats");
  }
  if (scale == 1 && shift == 0) return source;
  if (const auto* table = dynamic_cast<const TableSource*>(source.get())) {
    return table->mapped(scale, shift);
  }
  if (const auto* sum = dynamic_cast<const Sum*>(source.get())) {
    std::vector<SourcePtr> terms = sum->terms();
    for (SourcePtr& term : terms) term = affine_source(term, scale, std::exchange(shift, 0));
    return sum_source(terms);
  }
  return std::make_shared<Affine>(std::move(source), scale, shift);
}

SourcePtr sum_source(const std::vector<SourcePtr>& parts) {
  std::vector<SourcePtr> terms;  // flat, so that each has a stream of its own
  for (const SourcePtr& part : parts) {
    const auto* sum = dynamic_cast<const Sum*>(part.get());
    for (const SourcePtr& term : sum ? sum->terms() : std::vector{part}) terms.push_back(term);
  }
  if (terms.empty() || terms.size() > kMaxTerms) throw Refusal("a sum takes 1 to 64 terms");
  return terms.size() == 1 ? terms[0] : std::make_shared<Sum>(std::move(terms));
}

SourcePtr subordinated_source(SourcePtr clock, std::size_t dim, double scale, double drift,
                              bool rooted) {
  return std::make_shared<Subordinated>(std::move(clock), dim, scale, drift, rooted);
}

}  // namespace levysde
