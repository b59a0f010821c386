#include "levysde/engine/observer.hpp"

namespace levysde {

void Log::observe(Block& block, std::size_t slot, const double* values) {
  for_each_signal(block, values, [&](std::size_t lane) {
    const std::lock_guard<std::mutex> alone(mutex_);
    if (room_ == 0) throw std::bad_alloc();
    --room_;
    entries_.push_back(static_cast<double>(block.paths[lane]));
    entries_.push_back(static_cast<double>(schedule().step(slot)));
    for (std::size_t k = 1; k < readout().size(); ++k)
      entries_.push_back(values[k * block.stride + lane]);
  });
}

}  // namespace levysde
