#include "levysde/engine/mean_field.hpp"

namespace levysde {
namespace {

constexpr std::size_t kTasksPerThread = 8, kCacheLine = 64, kCachedValues = 128 * 1024;

// A large crowd outgrows the cache, and a block is too short for the processor to see what is next.
// GCC would drop a call to this, as it changes nothing.
template <class T>
[[gnu::always_inline]] inline void prefetch(const Aligned<T>& values) {
  for (std::size_t i = 0; i < values.size(); i += kCacheLine / sizeof(T))
    __builtin_prefetch(&values[i], 0, 2);
}

}  // namespace

MeanField::MeanField(const Plan& plan, std::vector<Block>& blocks, ThreadPool& pool,
                     std::size_t threads, std::function<Worker&(std::size_t)> worker)
    : plan_(plan), blocks_(blocks), pool_(pool), threads_(threads), worker_(std::move(worker)) {}

void MeanField::for_each(const Action& action) {
  const std::size_t n_tasks = std::min(blocks_.size(), kTasksPerThread * threads_);
  const std::size_t size = blocks_[0].rows.size();
  const bool is_large = size < kCachedValues / 8 && size * blocks_.size() > kCachedValues;
  pool_.for_each(n_tasks, threads_, [&](std::size_t thread, std::size_t task) {
    Worker& worker = worker_(thread);
    const std::size_t end = (task + 1) * blocks_.size() / n_tasks;
    for (std::size_t k = task * blocks_.size() / n_tasks; k < end; ++k) {
      Block& block = blocks_[k];
      const Block* const next = k + 1 < end && is_large ? &blocks_[k + 1] : nullptr;
      if (next) prefetch(next->rows);
      for (const auto [row, value] : pending_)
        kernel_for(Op::copy, 1)(block.row(row), &value, nullptr, nullptr, block.count);
      action(worker, block);
      if (next) prefetch(next->paths), prefetch(next->next_noise);
    }
  });
  pending_.clear();
}

void MeanField::average(std::uint64_t step, const Action& first) {
  const std::size_t n_levels = plan_.stages.size();
  const auto is_due = [&](std::size_t level) { return step % plan_.stages[level].stride == 0; };
  for (std::size_t round = 0; round < plan_.stages[0].averages.size(); ++round) {
    const std::vector<Row>& targets = plan_.stages[0].averages[round].targets;
    const std::size_t width = n_levels * targets.size();
    sums_.resize(blocks_.size() * width);
    for_each([&](Worker& worker, Block& block) {
      if (round == 0 && first) first(worker, block);
      double* const sums = &sums_[static_cast<std::size_t>(&block - blocks_.data()) * width];
      // A path that fails over one value must leave the sums of the others too.
      for (std::size_t level = 0; level < n_levels;) {
        const std::size_t live = block.live;
        const Plan::Average& average = plan_.stages[level].averages[round];
        if (is_due(level))
          worker.add_up(block, level, average, step, sums + level * targets.size());
        level = block.live == live ? level + 1 : 0;
      }
    });
    double live = 0;
    for (const Block& block : blocks_) live += static_cast<double>(block.live);
    for (std::size_t k = 0; k < width; ++k) {
      const std::size_t level = k / targets.size();
      if (!is_due(level)) continue;
      double total = 0;
      for (std::size_t at = k; at < sums_.size(); at += width) total += sums_[at];
      pending_.push_back(
          {plan_.carried_row(level) + targets[k % targets.size()].index, total / live});
    }
  }
}

}  // namespace levysde
