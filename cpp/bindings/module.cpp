#include "bindings.hpp"

PYBIND11_MODULE(LEVYSDE_MODULE, module) {
  using namespace levysde::bindings;
  module.attr("INSTRUCTION_SET") = LEVYSDE_ISA;
  module.attr("VERSION") = LEVYSDE_VERSION;
  bind_op(module);
  bind_graph(module);
  bind_coupling(module);
  bind_noise(module);
  bind_observer(module);
  bind_run(module);
  bind_noise_laws(module);
}
