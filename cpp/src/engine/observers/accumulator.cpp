#include "levysde/engine/observer.hpp"

namespace levysde {
namespace {

class Accumulator final : public Observer {
 public:
  Accumulator(std::vector<NodeId> readout, Schedule schedule, Strided<double> out, bool maximum)
      : Observer(std::move(readout), std::move(schedule)), out_(out), maximum_(maximum) {}

  void start(std::size_t n_paths, std::size_t) override {
    out_.require(n_paths, 1, readout().size());
    if (n_paths > 1 && out_.strides[0] != 1)
      throw std::invalid_argument("paths must be contiguous in out");
  }

  void observe(Block& block, std::size_t, const double* values) override {
    const std::size_t count = block.count;
    for (std::size_t k = 0; k < readout().size(); ++k, values += block.stride) {
      double* const total = &out_(block.index(0), 0, k);
      if (maximum_) {
        // A NaN, once met, stays.
        for (std::size_t i = 0; i < count; ++i) {
          total[i] = ((values[i] > total[i]) | (values[i] != values[i])) ? values[i] : total[i];
        }
      } else {
        for (std::size_t i = 0; i < count; ++i) total[i] += values[i];
      }
    }
  }

 private:
  Strided<double> out_;
  bool maximum_;
};

}  // namespace

std::shared_ptr<Observer> accumulator(std::vector<NodeId> readout, Schedule schedule,
                                      Strided<double> out, bool maximum) {
  return std::make_shared<Accumulator>(std::move(readout), std::move(schedule), out, maximum);
}

}  // namespace levysde
