// Each source in this folder enters its functions in the table.
#pragma once

#include "pack.hpp"

namespace levysde {

void add_operations(Kernels& table);
void add_random_bits(Kernels& table);
void add_quantiles(Kernels& table);
void add_gamma(Kernels& table);
void add_contour(Kernels& table);
void add_lookup(Kernels& table);
void add_ring(Kernels& table);
void add_products(Kernels& table);
void add_lu(Kernels& table);
void add_particles(Kernels& table);
void add_rows(Kernels& table);

}  // namespace levysde
