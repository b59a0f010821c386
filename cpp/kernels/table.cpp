#include "parts.hpp"

namespace levysde {

// Nothing runs until this is called, so any CPU may load the library.
extern "C" const Kernels* levysde_kernels() {
  static const Kernels filled = [] {
    Kernels table{};
    table.instruction_set = LEVYSDE_ISA_OF_KERNELS;
    table.packet_size = kLanes;
    table.fuses_multiply_add = madd(splat(1 + 0x1p-52), splat(1 - 0x1p-52), splat(-1))[0] != 0;
    for (const auto add : {add_operations, add_random_bits, add_quantiles, add_gamma, add_contour,
                           add_lookup, add_ring, add_products, add_lu, add_particles, add_rows})
      add(table);
    return table;
  }();
  return &filled;
}

}  // namespace levysde
