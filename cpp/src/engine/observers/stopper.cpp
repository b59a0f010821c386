#include "levysde/engine/observer.hpp"

namespace levysde {
namespace {

class Stopper final : public Observer {
 public:
  Stopper(std::vector<NodeId> readout, Schedule schedule, Strided<double> out, bool retires)
      : Observer(std::move(readout), std::move(schedule)), out_(out), retires_(retires) {}

  Lanes lanes() const override { return Lanes::any; }
  bool waits_for_signal() const override { return true; }
  void start(std::size_t n_paths, std::size_t) override {
    out_.require(n_paths, 1, readout().size());
  }

  void observe(Block& block, std::size_t slot, const double* values) override {
    for_each_signal(block, values, [&](std::size_t lane) {
      if (!retires_ && out_(block.index(lane), 0, 0) >= 0) return;
      out_(block.index(lane), 0, 0) = static_cast<double>(schedule().step(slot));
      for (std::size_t k = 1; k < readout().size(); ++k)
        out_(block.index(lane), 0, k) = values[k * block.stride + lane];
      if (retires_) block.retire(lane);
    });
  }

 private:
  Strided<double> out_;
  bool retires_;
};

}  // namespace

std::shared_ptr<Observer> stopper(std::vector<NodeId> readout, Schedule schedule,
                                  Strided<double> out, bool retires) {
  return std::make_shared<Stopper>(std::move(readout), std::move(schedule), out, retires);
}

}  // namespace levysde
