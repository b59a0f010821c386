// Averages over all of a run's paths. The blocks' sums are added in order, so threads don't show.
#pragma once

#include "levysde/engine/parallel.hpp"
#include "levysde/engine/worker.hpp"

namespace levysde {

class MeanField {
 public:
  using Action = std::function<void(Worker&, Block&)>;

  MeanField(const Plan& plan, std::vector<Block>& blocks, ThreadPool& pool, std::size_t threads,
            std::function<Worker&(std::size_t thread)> worker);

  // Acts on each block, after writing the latest averages into its rows.
  void for_each(const Action& action);
  // Takes the averages of the levels that have a grid point at `step`. `first` brings a block
  // there, in the same visit: a large crowd then passes through the cache once for each step.
  void average(std::uint64_t step, const Action& first = nullptr);

 private:
  struct Mean {
    std::size_t row;
    double value;
  };

  const Plan& plan_;
  std::vector<Block>& blocks_;
  ThreadPool& pool_;
  std::size_t threads_;
  std::function<Worker&(std::size_t)> worker_;
  std::vector<Mean> pending_;
  std::vector<double> sums_;  // by block, level and value
};

}  // namespace levysde
