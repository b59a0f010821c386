// The increments of one law over one step size. This is all that the engine knows of a law.
#pragma once

#include <memory>

#include "levysde/lanes.hpp"

namespace levysde {

struct Request {
  Stream stream;               // a source of dimension m owns columns stream.column + [0, m)
  const std::uint64_t* paths;  // padded(count) entries
  std::size_t count;           // at most kMaxRequest
  std::uint64_t pair;          // asks for steps 2 * pair and 2 * pair + 1
  double* even;                // dim() rows with room for padded(count) values each
  double* odd;
  std::size_t stride;  // between rows
  double* scratch;     // scratch_size() values, for this call alone
};

// Immutable and shared between threads. An increment depends on the stream, the path and the step
// alone, never on the other paths in the request, and drawing allocates nothing.
class Source {
 public:
  virtual ~Source() = default;
  virtual std::size_t dim() const { return 1; }
  virtual std::size_t scratch_size() const { return 0; }
  virtual void draw(const Request& request) const = 0;
};

using SourcePtr = std::shared_ptr<const Source>;

}  // namespace levysde
