#include "gil.hpp"
#include "levysde/inference/kalman.hpp"
#include "levysde/inference/particle_filter.hpp"
#include "levysde/noise/quantile_table.hpp"
#include "levysde/solver/scheme.hpp"

namespace levysde::bindings {
namespace {

using Exact = py::array_t<double, py::array::c_style>;  // taken as it is, never as a copy
using Integers = py::array_t<std::int64_t, py::array::c_style | py::array::forcecast>;

void require_size(const py::array& array, std::size_t size) {
  if (static_cast<std::size_t>(array.size()) != size)
    throw std::invalid_argument("an array has the wrong size for this filter");
}

// `legs` has a row for each, with the fields of a Leg.
std::unique_ptr<ParticleFilter> make_filter(const py::tuple& runs, const py::tuple& jumps,
                                            const Array& legs, const Evaluator& formulae,
                                            const Exact& values, Exact summaries,
                                            std::optional<std::uint64_t> seed,
                                            std::size_t threads) {
  const auto pointers = runs.cast<std::vector<Run*>>();
  const std::size_t count = summaries.shape(0), dim = pointers.at(0)->dim();
  require_size(values, count * (formulae.n_leaves() - 2 * dim));
  require_size(summaries, count * (ParticleFilter::kSummaries + 2 * dim));
  std::vector<Leg> list;
  for (py::ssize_t k = 0; k < legs.shape(0); ++k) {
    const auto whole = [&](int j) { return static_cast<std::size_t>(legs.at(k, j)); };
    const Aim aim{legs.at(k, 4), legs.at(k, 5), legs.at(k, 6)};
    list.push_back({whole(0), whole(1), whole(2), legs.at(k, 3), aim});
  }
  const FilterRows rows{count, values.data(), summaries.mutable_data()};
  return std::make_unique<ParticleFilter>(pointers, jumps.cast<std::vector<AimedJumps*>>(),
                                          std::move(list), formulae, rows, seed, threads);
}

// What a table's draws fall below and exceed with these chances. None for any other source.
py::object tail_quantiles(const Source& source, const Array& chances) {
  const auto* const table = dynamic_cast<const TableSource*>(&source);
  if (!table) return py::none();
  Exact found({py::ssize_t{2}, chances.size()});
  for (py::ssize_t k = 0; k < chances.size(); ++k) {
    const auto bits = static_cast<std::uint64_t>(std::min(chances.at(k), 0.49) * 0x1p53) << 12;
    // One of the low bits picks the side.
    std::tie(found.mutable_at(0, k), found.mutable_at(1, k)) =
        std::minmax({table->at(bits), table->at(bits | 0xfff)});
  }
  return found;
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
      py::array_t<double>(size, filter.log_priors()),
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
  module.def("tail_quantiles", &tail_quantiles);
  module.def("quick_normal_source", &quick_normal_source);
  module.def("guarded_heun_scheme", &guarded_heun_scheme);
  py::class_<AimedJumps, Source, std::shared_ptr<AimedJumps>>(module, "AimedJumps")
      .def(py::init([](const std::vector<std::shared_ptr<Source>>& sources,
                       std::vector<JumpTail> tails, std::size_t n_particles) {
        return std::make_shared<AimedJumps>(std::vector<SourcePtr>(sources.begin(), sources.end()),
                                            std::move(tails), n_particles);
      }));
  py::class_<ParticleFilter>(module, "ParticleFilter")
      .def(py::init(&make_filter), "runs"_a, "jumps"_a, "legs"_a, "formulae"_a,
           "values"_a.noconvert(), "summaries"_a.noconvert(), "seed"_a, "threads"_a,
           py::keep_alive<1, 2>(), py::keep_alive<1, 3>(), py::keep_alive<1, 5>(),
           py::keep_alive<1, 6>(), py::keep_alive<1, 7>())
      .def("advance", &advance_filter)
      .def("particles", &particles_of)
      .def("variance", &ParticleFilter::variance);
}

}  // namespace levysde::bindings
