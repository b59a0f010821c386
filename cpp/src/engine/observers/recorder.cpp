#include "levysde/engine/observer.hpp"

namespace levysde {
namespace {

class Recorder final : public Observer {
 public:
  Recorder(std::vector<NodeId> readout, Schedule schedule, Strided<double> out, bool raw)
      : Observer(std::move(readout), std::move(schedule)), out_(out), raw_(raw) {}

  void start(std::size_t n_paths, std::size_t) override {
    out_.require(n_paths, schedule().size(), readout().size());
  }

  void observe(Block& block, std::size_t slot, const double* values) override {
    const bool whole = raw_ || block.live == block.count;
    const std::ptrdiff_t apart = out_.strides[0];
    for (std::size_t k = 0; k < readout().size(); ++k, values += block.stride) {
      double* to = &out_(block.index(0), slot, k);
      if (whole && apart == 1) {
        std::copy_n(values, block.count, to);
        continue;
      }
      for (std::size_t lane = 0; lane < block.count; ++lane, to += apart) {
        *to = whole || block.is_live(lane) ? values[lane] : kNaN;
      }
    }
  }

  bool follows_trajectories() const override { return true; }
  void follow(const Block& block, std::size_t first, std::size_t end,
              const Trajectory& trajectory) override {
    // Each round copies a run of slots whose steps are neighbours.
    for (std::size_t count; first < end; first += count) {
      const std::uint64_t step = schedule().step(first);
      count = schedule().is_every_step() ? end - first : 1;
      for (std::size_t lane = 0; lane < block.count; ++lane) {
        const bool shown = raw_ || block.is_live(lane);
        for (std::size_t k = 0; k < readout().size(); ++k) {
          copy_strided(shown ? trajectory.at(step, k) + lane : &kNaN, shown ? trajectory.stride : 0,
                       &out_(block.index(lane), first, k), out_.strides[1], count);
        }
      }
    }
  }
  double* room_from(const Block& block, std::size_t slot) override {
    const auto size = static_cast<std::ptrdiff_t>(readout().size());
    const bool packed = out_.strides[1] == size && (size == 1 || out_.strides[2] == 1);
    return packed && schedule().is_every_step() ? &out_(block.index(0), slot, 0) : nullptr;
  }

 private:
  Strided<double> out_;
  bool raw_;
};

}  // namespace

std::shared_ptr<Observer> recorder(std::vector<NodeId> readout, Schedule schedule,
                                   Strided<double> out, bool raw) {
  return std::make_shared<Recorder>(std::move(readout), std::move(schedule), out, raw);
}

}  // namespace levysde
