#include "gil.hpp"
#include "levysde/engine/parallel.hpp"
#include "levysde/noise/gaussian.hpp"
#include "levysde/noise/sample.hpp"

namespace levysde::bindings {
namespace {

Array sample_array(const Source& source, std::uint64_t key, std::size_t count) {
  Array draws({count, source.dim()});
  double* out = draws.mutable_data();
  const Poller poller([] {
    const WithGil gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  });
  {
    const WithoutGil unlocked;
    sample(source, key, 0, count, out);
  }
  return draws;
}

}  // namespace

void bind_noise(py::module_& module) {
  py::class_<Source, std::shared_ptr<Source>>(module, "Source")
      .def_property_readonly("dim", &Source::dim)
      .def("sample", &sample_array);
  // Lets a table be checked in tails that no sample reaches.
  module.def("table_value", [](const Source& source, std::uint64_t bits) {
    return dynamic_cast<const TableSource&>(source).at(bits);
  });
  module.def("gaussian_source", &gaussian_source);
}

}  // namespace levysde::bindings
