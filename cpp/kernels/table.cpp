#include "math/packet.hpp"
#include "parts.hpp"

#ifdef _WIN32
#pragma comment(linker, "/export:levysde_kernels")
#endif

namespace levysde {

// Nothing runs until this is called, so any CPU may load the library.
extern "C" [[gnu::visibility("default")]] const Kernels* levysde_kernels() {
  static const Kernels filled = [] {
    Kernels table{};
    table.instruction_set = LEVYSDE_ISA;
    table.packet_size = kLanes;
    table.fuses_multiply_add = madd(splat(1 + 0x1p-52), splat(1 - 0x1p-52), splat(-1))[0] != 0;
    for (const auto add : {add_operations, add_random_bits, add_quantiles, add_gamma, add_contour, add_lookup, add_products, add_lu, add_rows}) add(table);
    return table;
  }();
  return &filled;
}

}  // namespace levysde
