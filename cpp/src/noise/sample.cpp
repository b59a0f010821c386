#include "levysde/noise/sample.hpp"

#include <algorithm>
#include <numeric>

#include "levysde/interrupt.hpp"
#include "levysde/lanes.hpp"

namespace levysde {

void sample(const Source& source, std::uint64_t key, std::uint64_t first, std::size_t count,
            double* out) {
  const std::size_t dim = source.dim();
  Aligned<double> even(dim * kMaxRequest), odd(even.size()), scratch(source.scratch_size());
  alignas(64) std::uint64_t paths[kMaxRequest];
  // Draws 2 i and 2 i + 1 are the first two steps of path i.
  for (std::size_t done = 0; done < count; done += 2 * kMaxRequest) {
    check_interrupt();
    const std::size_t rows = std::min(2 * kMaxRequest, count - done);
    std::iota(paths, paths + kMaxRequest, (first + done) / 2);
    source.draw({Stream{key}, paths, (rows + 1) / 2, 0, even.data(), odd.data(), kMaxRequest,
                 scratch.data()});
    double* block = out + done * dim;
    if (dim == 1 && rows == 2 * kMaxRequest) {  // the common case, in a form that vectorises
      for (std::size_t i = 0; i < kMaxRequest; ++i) {
        block[2 * i] = even[i];
        block[2 * i + 1] = odd[i];
      }
      continue;
    }
    for (std::size_t row = 0; row < rows; ++row) {
      const double* from = (row % 2 ? odd : even).data() + row / 2;
      for (std::size_t j = 0; j < dim; ++j) block[row * dim + j] = from[j * kMaxRequest];
    }
  }
}

}  // namespace levysde
