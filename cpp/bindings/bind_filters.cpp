#include "gil.hpp"
#include "levysde/inference/kalman.hpp"
#include "levysde/inference/particle_filter.hpp"

namespace levysde::bindings {
namespace {

using Exact = py::array_t<double, py::array::c_style>;  // taken as it is, never as a copy
using Integers = py::array_t<std::int64_t, py::array::c_style | py::array::forcecast>;

void require_size(const py::array& array, std::size_t size) {
  if (static_cast<std::size_t>(array.size()) != size)
    throw std::invalid_argument("an array has the wrong size for this filter");
}

std::unique_ptr<ParticleFilter> make_filter(const py::tuple& runs, const Integers& legs,
                                            const Array& starts, const Evaluator& formulae,
                                            const Exact& values, const Exact& uniforms,
                                            Exact summaries, std::size_t threads) {
  const auto pointers = runs.cast<std::vector<Run*>>();
  const std::size_t count = uniforms.size(), dim = pointers.at(0)->dim();
  require_size(legs, 3 * starts.size());
  require_size(values, count * (formulae.n_leaves() - 2 * dim));
  require_size(summaries, count * (ParticleFilter::kSummaries + 2 * dim));
  std::vector<Leg> list;
  for (py::ssize_t k = 0; k < starts.size(); ++k) {
    const auto entry = [&](int j) { return static_cast<std::size_t>(legs.data()[3 * k + j]); };
    list.push_back({entry(0), entry(1), entry(2), starts.data()[k]});
  }
  const FilterRows rows{count, values.data(), uniforms.data(), summaries.mutable_data()};
  return std::make_unique<ParticleFilter>(pointers, std::move(list), formulae, rows, threads);
}

std::size_t advance_filter(ParticleFilter& filter, std::size_t last, const py::function& report) {
  const Poller poller([&] {
    const WithGil gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    call_python(report, filter.row());
  });
  const WithoutGil unlocked;
  filter.advance(last);
  return filter.row();
}

py::tuple particles_of(const ParticleFilter& filter) {
  const std::size_t size = filter.size(), word = sizeof(double);
  return py::make_tuple(
      py::array_t<double>({filter.n_rows(), size}, {filter.stride() * word, word}, filter.states()),
      py::array_t<double>(size, filter.log_weights()),
      filter.resampled() ? py::object(Integers(size, filter.parents().data())) : py::none());
}

py::tuple run_kalman(const Integers& kinds, const Array& F, const Array& c, const Array& Q,
                     const Array& H, const Array& r, const Array& y, Exact means,
                     Exact covariances) {
  const std::size_t n = kinds.size(), d = means.shape(1), m = y.shape(1), n_kinds = c.shape(0);
  require_size(F, n_kinds * d * d), require_size(c, n_kinds * d), require_size(Q, F.size());
  require_size(H, n * m * d), require_size(r, n * m), require_size(y, n * m);
  require_size(means, (n + 1) * d), require_size(covariances, (n + 1) * d * d);
  Exact errors({n, m}), variances({n, m});
  const Poller poller([] {
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  });
  kalman_filter({n, d, m, kinds.data(), F.data(), c.data(), Q.data(), H.data(), r.data(), y.data(),
                 means.mutable_data(), covariances.mutable_data(), errors.mutable_data(),
                 variances.mutable_data()});
  return py::make_tuple(errors, variances);
}

}  // namespace

void bind_filters(py::module_& module) {
  using namespace py::literals;
  module.def("kalman_filter", &run_kalman);
  py::class_<ParticleFilter>(module, "ParticleFilter")
      .def(py::init(&make_filter), "runs"_a, "legs"_a, "starts"_a, "formulae"_a,
           "values"_a.noconvert(), "uniforms"_a.noconvert(), "summaries"_a.noconvert(), "threads"_a,
           py::keep_alive<1, 2>(), py::keep_alive<1, 5>(), py::keep_alive<1, 6>(),
           py::keep_alive<1, 7>(), py::keep_alive<1, 8>())
      .def("advance", &advance_filter)
      .def("particles", &particles_of)
      .def("variance", &ParticleFilter::variance);
}

}  // namespace levysde::bindings
