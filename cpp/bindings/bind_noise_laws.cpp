#include <pybind11/complex.h>

#include "bindings.hpp"
#include "levysde/noise/compound.hpp"
#include "levysde/noise/distribution.hpp"
#include "levysde/noise/gamma_ratio.hpp"
#include "levysde/noise/tempered.hpp"

namespace levysde::bindings {
namespace {

using ComplexArray = py::array_t<Complex, py::array::c_style | py::array::forcecast>;

Exponent exponent_from_python(py::function psi, double left, double right, double settled,
                              bool symmetric, double cone) {
  const auto evaluate = [psi](std::vector<Complex>& values) {
    const ComplexArray result = psi(ComplexArray(values.size(), values.data()));
    if (static_cast<std::size_t>(result.size()) != values.size()) {
      throw py::value_error("an exponent must return one value for each u");
    }
    values.assign(result.data(), result.data() + result.size());
  };
  return {evaluate, left, right, settled, symmetric, cone};
}

ComplexArray call_exponent(const Exponent& exponent, const ComplexArray& u) {
  std::vector<Complex> values(u.data(), u.data() + u.size());
  exponent.evaluate(values);
  return ComplexArray(std::vector<py::ssize_t>(u.shape(), u.shape() + u.ndim()), values.data());
}

Jumps jumps_from_python(const py::function& quantiles) {
  return Jumps::tabulated([&](bool upper, const std::vector<double>& p) {
    const Array x = quantiles(upper, Array(p.size(), p.data()));
    return std::vector<double>(x.data(), x.data() + x.size());
  });
}

}  // namespace

// Tables are built with the GIL held: an exponent may call Python, and a fork can't split a build.
void bind_noise_laws(py::module_& module) {
  py::register_local_exception<Refusal>(module, "Refusal", PyExc_ValueError);
  module.attr("TABLE_ERROR") = kTableError;
  module.attr("MAX_TERMS") = kMaxTerms;
  module.attr("MAX_LAW_DIM") = kMaxColumns;

  module.def("log1p", py::vectorize([](Complex z) { return log1p(z); }));
  module.def("expm1", py::vectorize([](Complex z) { return expm1(z); }));
  module.def("gamma_ratio_excess", py::vectorize(&gamma_ratio_excess));
  py::class_<Exponent>(module, "Exponent")
      .def(py::init(&exponent_from_python))
      .def("__call__", &call_exponent)
      .def_readonly("left", &Exponent::left)
      .def_readonly("right", &Exponent::right)
      .def_readonly("settled", &Exponent::settled)
      .def_readonly("symmetric", &Exponent::symmetric)
      .def_readonly("cone", &Exponent::cone);
  py::class_<Distribution>(module, "Distribution")
      .def(py::init<const Exponent&>())
      .def_property_readonly("gap", &Distribution::gap)
      .def("cdf", py::vectorize(&Distribution::cdf))
      .def("pdf", py::vectorize(&Distribution::pdf))
      .def("quantile", py::vectorize(&Distribution::quantile));
  py::class_<Sampler>(module, "Sampler")
      .def(py::init<SourcePtr, std::string, double>())
      .def_readonly("source", &Sampler::source)
      .def_readonly("method", &Sampler::method)
      .def_readonly("error", &Sampler::error);
  module.def("table_sampler", &table_sampler);
  module.def("affine_source", &affine_source);
  module.def("sum_source", &sum_source);
  module.def("subordinated_source", &subordinated_source);

  py::class_<StandardStable>(module, "StandardStable")
      .def(py::init<double, double>())
      .def_property_readonly("in_s0", &StandardStable::in_s0)
      .def_property_readonly("skew", &StandardStable::skew)
      .def("exponent", &StandardStable::exponent)
      .def("location", &StandardStable::location);
  module.def("stable_table", &stable_table);
  module.def("stable_sampler", &stable_sampler);
  module.def("isotropic_sampler", &isotropic_sampler);

  py::class_<TemperedStable>(module, "TemperedStable")
      .def(py::init<double, std::array<double, 2>, std::array<double, 2>>())
      .def("psi", py::vectorize(&TemperedStable::psi))
      .def("mean", &TemperedStable::mean)
      .def("exponent",
           [](const TemperedStable& law, double dt) {
             double shift;
             Exponent exponent = law.exponent(dt, shift);
             return std::pair(std::move(exponent), shift);
           })
      .def("sampler", &TemperedStable::sampler)
      .def("direct_sampler", &TemperedStable::direct_sampler);

  py::class_<Jumps>(module, "Jumps")
      .def_static("normal", &Jumps::normal)
      .def_static("gamma", &Jumps::gamma)
      .def_static("stable", &Jumps::stable)
      .def_static("tabulated", &jumps_from_python)
      .def_static("in_blocks", &Jumps::in_blocks);
  module.def("compound_poisson_source", &compound_poisson_source);
  module.def("jump_source", &jump_source);
  module.def("poisson_mix_source", &poisson_mix_source);
  module.def("gamma_source", &gamma_source);
}

}  // namespace levysde::bindings
