// Working storage for code that is shared between threads and is given no scratch.
#pragma once

#include <utility>

#include "levysde/lanes.hpp"

namespace levysde {

// Each thread keeps its last buffer of each Owner, so that stepping allocates nothing. The buffer
// is out on loan meanwhile, in case a callback starts a run of its own.
template <class Owner>
class Workspace {
 public:
  explicit Workspace(std::size_t size) : values_(std::move(kept())) {
    if (values_.size() < size) values_.resize(size);
  }
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;
  ~Workspace() { kept() = std::move(values_); }

  double* data() { return values_.data(); }

 private:
  static Aligned<double>& kept() {
    thread_local Aligned<double> values;
    return values;
  }

  Aligned<double> values_;
};

}  // namespace levysde
