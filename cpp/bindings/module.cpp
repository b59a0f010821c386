#include "bindings.hpp"
#include "levysde/kernels.hpp"

// levysde._core has chosen them before it imports this module.
extern "C" const levysde::Kernels* levysde::levysde_kernels() {
  const auto chosen = pybind11::module_::import("levysde._core").attr("_kernels");
  return chosen.attr("table")().cast<pybind11::capsule>().get_pointer<const Kernels>();
}

PYBIND11_MODULE(_native, module) {
  using namespace levysde::bindings;
  module.attr("INSTRUCTION_SET") = levysde::kernels().instruction_set;
  module.attr("VERSION") = LEVYSDE_VERSION;
  bind_op(module);
  bind_graph(module);
  bind_coupling(module);
  bind_noise(module);
  bind_observer(module);
  bind_run(module);
  bind_marker(module);
  bind_filters(module);
  bind_escapes(module);
  bind_noise_laws(module);
  bind_arrays(module);
}
