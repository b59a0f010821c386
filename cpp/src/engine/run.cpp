#include "levysde/engine/run.hpp"

#include <cmath>
#include <numeric>
#include <stdexcept>

#include "levysde/engine/parallel.hpp"

namespace levysde {
namespace {

constexpr std::uint64_t kWindow = 4096;  // steps; bounds the time tables
constexpr std::size_t kWidth = 256;
constexpr std::size_t kNarrowWidth = 64;  // below this, dispatch costs more than cache misses
constexpr std::size_t kCallbackWidth = 16384;
constexpr std::size_t kCacheValues = 384 * 1024;  // far fewer are in use at once, and fit in L2
constexpr std::size_t kMostValues = 8 << 20;
constexpr double kWorthAThread = 3e5;  // lane-instructions, about the cost of starting one
// Machine code for a longer step has work enough to hide its latency with fewer packets.
constexpr std::size_t kShortStep = 250;

std::size_t divide_up(std::size_t a, std::size_t b) { return (a + b - 1) / b; }

// A power of two up to a chunk, and whole chunks beyond.
std::size_t rounded_up(std::size_t lanes) {
  std::size_t power = 1;
  while (power < std::min(lanes, chunk_size())) power *= 2;
  return divide_up(lanes, power) * power;
}

}  // namespace

Run::Run(Problem problem, const Start& start, std::size_t threads, std::shared_ptr<const Plan> plan)
    : problem_(std::move(problem)),
      plan_(plan ? std::move(plan) : std::make_shared<Plan>(problem_)),
      threads_(plan_->needs.callback ? 1 : std::max<std::size_t>(threads, 1)),
      first_step_(start.step),
      step_(start.step),
      fresh_(start.fresh) {
  const std::size_t count = start.states.shape[0];
  const std::uint64_t n_steps = problem_.grid.n_steps;
  start.states.require(count, 1, n_rows());
  if (count == 0 || start.first_path + count > kMaxPaths)
    throw std::invalid_argument("a run needs 1 to 2^40 paths");
  for (const Plan::Stage& stage : plan_->stages) {
    if (step_ > n_steps || step_ % stage.stride != 0)
      throw std::invalid_argument("a run must start on every level's grid");
    levels_.push_back({stage.times, 0, {}, {}});
  }
  if (problem_.brownian.columns() != plan_->n_brownian || problem_.levy.columns() != plan_->n_levy)
    throw std::invalid_argument("the increments must have one column for each of the noises");
  if (!problem_.brownian.covers(count, n_steps) || !problem_.levy.covers(count, n_steps))
    throw std::invalid_argument("given increments must cover every path and step");
  outcomes_.status.resize(count);
  outcomes_.failed_step.resize(count);
  outcomes_.several_roots_step.resize(count);
  outcomes_.last_state.resize(count * n_rows(), kNaN);

  const std::size_t width = block_width();
  for (const auto& observer : problem_.observers) observer->start(count, width);
  make_blocks(start, width);
  workers_.resize(std::min(threads_, blocks_.size()));
}

std::size_t Run::block_width() const {
  const bool callback = plan_->needs.callback;
  std::size_t width = callback ? kCallbackWidth : kWidth;
  while (!callback && width > kNarrowWidth && width * plan_->rows() > kCacheValues) width /= 2;
  while (width > packet_size() && width * plan_->rows() > kMostValues) width /= 2;
  if (plan_->lanes == Observer::Lanes::grouped) return width;
  // Equal blocks, and as many for each thread.
  const std::size_t blocks = divide_up(divide_up(n_paths(), width), threads_) * threads_;
  return rounded_up(divide_up(n_paths(), blocks));
}

void Run::make_blocks(const Start& start, std::size_t width) {
  width_ = std::min(width, n_paths());
  stride_ = padded(rounded_up(width_));
  // Rows a multiple of 4 kB apart would compete for the same cache sets.
  if (stride_ % 128 == 0) stride_ += 8;
  const std::size_t n_levels = plan_->stages.size();
  for (std::size_t first = 0; first < n_paths(); first += width) {
    Block& block = blocks_.emplace_back();
    block.count = block.live = std::min(width, n_paths() - first);
    block.stride = stride_;
    block.first_path = start.first_path;
    block.paths.resize(stride_);
    block.rows.resize(plan_->block_rows() * stride_, kNaN);
    const std::size_t count = block.count;
    std::iota(block.paths.data(), block.paths.data() + count, start.first_path + first);
    std::iota(block.row(plan_->path_row()), block.row(plan_->path_row()) + count,
              static_cast<double>(start.first_path + first));
    for (std::size_t i = 0; i < n_rows(); ++i) {
      for (std::size_t level = 0; level < n_levels; ++level)
        copy_strided(&start.states(first, 0, i), start.states.strides[0],
                     block.row(row_of(i, level)), 1, count);
    }
    for (std::size_t lane = 0, d = dim(); lane < count; ++lane) {
      bool finite = true;
      for (std::size_t i = 0; i < d; ++i) finite &= std::isfinite(block.row(i)[lane]);
      if (!finite) block.retire(lane);
    }
  }
}

std::size_t Run::row_of(std::size_t index, std::size_t level) const {
  return index < dim() ? level * dim() + index : plan_->carried_row(level) + index - dim();
}

std::vector<Listing> Run::listings() const {
  std::vector<Listing> all;
  const auto add = [&](const Stepper& stepper) {
    const std::size_t most = stepper.instructions() <= kShortStep ? chunk_size() : chunk_size() / 2;
    const std::size_t lanes = std::min(rounded_up(width_), most);
    const bool along_time = plan_->stages.size() == 1 && width_ <= lanes;
    all.emplace_back(*plan_, stepper, along_time ? lanes : padded(lanes), along_time);
  };
  for (const Plan::Stage& stage : plan_->stages) {
    add(stage.step);
    if (stage.gather) add(*stage.gather);
  }
  return all;
}

void Run::use_machine_code(const std::vector<MachineCode::Function>& functions) {
  std::vector<Listing> all = listings();
  if (functions.size() != all.size() || plan_->needs.callback)
    throw std::invalid_argument("machine code needs a function for each listing, and no callback");
  std::size_t next = 0;
  const auto take = [&] {
    ++next;
    return MachineCode{std::move(all[next - 1]), functions[next - 1]};
  };
  for (std::size_t level = 0; level < levels_.size(); ++level) {
    levels_[level].step = take();
    if (plan_->stages[level].gather) levels_[level].gather = take();
  }
  for (auto& worker : workers_) worker.reset();  // they need other scratch now
}

void Run::advance(std::uint64_t target) {
  if (target < step_ || target > problem_.grid.n_steps)
    throw std::invalid_argument("a run only goes forward, and not beyond its grid");
  const bool movable = plan_->lanes == Observer::Lanes::any;
  while ((step_ < target || !begun_) && !blocks_.empty()) {
    // Windows grow with the run's age, so that gaps left by stopped paths cost a bounded share.
    const bool thinning = movable && !problem_.observers.empty();
    const std::uint64_t length =
        thinning ? std::min(8 + (step_ - first_step_) / 8 * 2, kWindow) : kWindow;
    advance_window(std::min(target, step_ + length));
    if (movable) compact(blocks_);
  }
  step_ = target;
}

void Run::advance_window(std::uint64_t last) {
  for (std::size_t level = 0; level < levels_.size(); ++level) {
    const std::uint64_t stride = plan_->stages[level].stride;
    const std::uint64_t first = levels_[level].first_time = step_ / stride;
    levels_[level].times.fill(divide_up(last, stride) - first + 1, [&](std::size_t k) {
      return problem_.grid.time((first + k) * stride);
    });
  }
  const double work = static_cast<double>(blocks_.size() * stride_) *
                      static_cast<double>(last - step_ + 1) *
                      static_cast<double>(plan_->needs.instructions + 10 * plan_->n_noises());
  parallel_for(blocks_.size(), work < kWorthAThread ? 1 : workers_.size(),
               [&](std::size_t thread, std::size_t task) {
                 std::unique_ptr<Worker>& worker = workers_[thread];
                 if (!worker)
                   worker = std::make_unique<Worker>(problem_, *plan_, levels_, stride_, outcomes_);
                 if (!begun_) worker->begin(blocks_[task], step_, fresh_);
                 worker->advance(blocks_[task], step_, last);
               });
  begun_ = true;
  step_ = last;
}

std::size_t Run::n_live() const {
  std::size_t live = 0;
  for (const Block& block : blocks_) live += block.live;
  return live;
}

void Run::copy_states(const Strided<double>& out) const {
  out.require(n_paths(), 1, n_rows());
  const bool in_order = n_live() == n_paths();  // lanes move only into gaps
  for (std::size_t i = 0; i < n_rows(); ++i) {
    for (std::size_t path = 0; !in_order && path < n_paths(); ++path) out(path, 0, i) = kNaN;
    for (const Block& block : blocks_) {
      const double* const row = &block.rows[row_of(i, 0) * stride_];
      if (in_order) copy_strided(row, 1, &out(block.index(0), 0, i), out.strides[0], block.count);
      for (std::size_t lane = 0; !in_order && lane < block.count; ++lane) {
        if (block.is_live(lane)) out(block.index(lane), 0, i) = row[lane];
      }
    }
  }
}

}  // namespace levysde
