#include "levysde/engine/run.hpp"

#include <cmath>
#include <numeric>
#include <stdexcept>

#include <Eigen/Core>

#include "levysde/engine/mean_field.hpp"
#include "levysde/engine/scalar_code.hpp"

namespace levysde {
namespace {

constexpr std::uint64_t kWindow = 4096;  // steps; bounds the time tables
constexpr std::size_t kWidth = 256;
constexpr std::size_t kNarrowWidth = 64;      // below this, dispatch costs more than cache misses
constexpr std::size_t kAdaptiveWidth = 1024;  // so that the slowest lanes have company
constexpr std::size_t kCallbackWidth = 16384;
constexpr std::size_t kCacheValues = 384 * 1024;  // far fewer are in use at once, and fit in L2
constexpr std::size_t kMostValues = 8 << 20;
constexpr double kWorthAThread = 3e5;  // lane-instructions, about the cost of starting one
constexpr double kWorthSharing = 3e4;  // and of handing work to one that waits
// Machine code for a longer step has work enough to hide its latency with fewer packets.
constexpr std::size_t kShortStep = 250;
constexpr std::size_t kLayoutRange = 2;  // blocks keep their width while the paths change less

std::size_t divide_up(std::size_t a, std::size_t b) { return (a + b - 1) / b; }

// A power of two up to a chunk, and whole chunks beyond.
std::size_t rounded_up(std::size_t lanes) {
  std::size_t power = 1;
  while (power < std::min(lanes, chunk_size())) power *= 2;
  return divide_up(lanes, power) * power;
}

// first, first + step, and so on. They are whole numbers, so the sums are exact.
void count_up(double first, double step, std::size_t count, double* out) {
  Eigen::Array4d next = first + step * Eigen::Array4d(0, 1, 2, 3);
  for (; count >= 4; count -= 4, out += 4, next += 4 * step) Eigen::Array4d::Map(out) = next;
  std::copy_n(Eigen::Array4d(next).data(), count, out);
}

}  // namespace

Run::Run(Problem problem, const Start& start, std::size_t threads, std::shared_ptr<const Plan> plan)
    : problem_(std::move(problem)),
      plan_(plan ? std::move(plan) : std::make_shared<Plan>(problem_)),
      threads_(plan_->needs.callback ? 1 : std::max<std::size_t>(threads, 1)),
      first_step_(start.step),
      step_(start.step),
      first_path_(start.first_path),
      fresh_(start.fresh),
      recoverable_(start.recoverable) {
  const std::size_t count = start.states.shape[0];
  const std::uint64_t n_steps = problem_.grid.n_steps;
  start.states.require(count, 1, n_rows());
  if (count == 0 || start.first_path + count > kMaxPaths)
    throw std::invalid_argument("a run needs 1 to 2^40 paths");
  for (const Plan::Stage& stage : plan_->stages) {
    if (step_ > n_steps || step_ % stage.stride != 0)
      throw std::invalid_argument("a run must start on every level's grid");
    levels_.push_back({stage.times, 0, {}, {}, {}, {}});
  }
  if (problem_.brownian.columns() != plan_->n_brownian || problem_.levy.columns() != plan_->n_levy)
    throw std::invalid_argument("the increments must have one column for each of the noises");
  if (!problem_.brownian.covers(count, n_steps) || !problem_.levy.covers(count, n_steps))
    throw std::invalid_argument("given increments must cover every path and step");
  outcomes_.reset(count, n_rows());
  outcomes_.visits.reset(dim(), plan_->carried_row(0), plan_->n_carried - problem_.n_history);
  lay_out();
  load(start.states, nullptr);
}

std::size_t Run::block_width() const {
  const bool callback = plan_->needs.callback;
  std::size_t width = callback                   ? kCallbackWidth
                      : plan_->stages[0].substep ? kAdaptiveWidth
                                                 : kWidth;
  while (!callback && width > kNarrowWidth && width * plan_->rows() > kCacheValues) width /= 2;
  while (width > packet_size() && width * plan_->rows() > kMostValues) width /= 2;
  if (plan_->lanes == Observer::Lanes::grouped) return width;
  // Equal blocks, and as many for each thread.
  const std::size_t blocks = divide_up(divide_up(n_paths(), width), threads_) * threads_;
  return rounded_up(divide_up(n_paths(), blocks));
}

void Run::lay_out() {
  const std::size_t width = block_width();
  for (const auto& observer : problem_.observers) observer->start(n_paths(), width);
  laid_out_for_ = n_paths();
  width_ = std::min(width, n_paths());
  stride_ = padded(rounded_up(width_));
  // Rows a multiple of 4 kB apart would compete for the same cache sets.
  if (stride_ % 128 == 0) stride_ += 8;
  for (LevelData& level : levels_) level.step = level.gather = level.substep = level.jump = {};
  blocks_.clear();
  workers_.clear();
  workers_.resize(threads_);
}

// Fills the blocks in order, with these paths of `states` or with all.
void Run::load(const Strided<const double>& states, const std::int64_t* indices) {
  blocks_.resize(divide_up(n_paths(), width_));
  for (std::size_t first = 0; first < n_paths(); first += width_) {
    Block& block = blocks_[first / width_];
    const std::size_t count = block.count = block.live = std::min(width_, n_paths() - first);
    block.stride = stride_;
    block.first_path = first_path_;
    block.next_step = 0;
    block.paths.resize(stride_);
    block.rows.resize(plan_->block_rows() * stride_);
    for (std::size_t i = 0; i < plan_->block_rows(); ++i)
      std::fill(block.row(i) + count, block.row(i) + stride_, kNaN);
    std::iota(block.paths.data(), block.paths.data() + count, first_path_ + first);
    count_up(first_path_ + first, 1, count, block.row(plan_->path_row()));
    const std::size_t n_chosen = indices ? count : 0;
    for (std::size_t i = 0; i < n_rows(); ++i) {
      double* const row = block.row(row_of(i, 0));
      if (!indices) copy_strided(&states(first, 0, i), states.strides[0], row, 1, count);
      const double* const from = &states(0, 0, i);
      const std::ptrdiff_t apart = states.strides[0];
#pragma GCC unroll 8
      for (std::size_t lane = 0; lane < n_chosen; ++lane)
        row[lane] = from[indices[first + lane] * apart];
      for (std::size_t level = 1; level < levels_.size(); ++level)
        std::copy_n(row, count, block.row(row_of(i, level)));
    }
    double sum = 0;  // is finite if all the states are
    for (std::size_t i = 0; i < dim(); ++i) sum += Eigen::ArrayXd::Map(block.row(i), count).sum();
    for (std::size_t lane = 0, d = dim(); !std::isfinite(sum) && lane < count; ++lane) {
      bool finite = true;
      for (std::size_t i = 0; i < d; ++i) finite &= std::isfinite(block.row(i)[lane]);
      if (!finite) block.retire(lane);
    }
  }
}

void Run::select(const std::int64_t* indices, std::size_t count) {
  const std::size_t before = n_paths();
  const auto exists = [&](std::int64_t index) { return static_cast<std::size_t>(index) < before; };
  if (count == 0 || !std::all_of(indices, indices + count, exists))
    throw std::out_of_range("select needs indices of paths");
  if (levels_.size() > 1 || !problem_.brownian.covers(0, 0) || !problem_.levy.covers(0, 0) ||
      (count != before && !problem_.observers.empty()))
    throw std::invalid_argument("paths with levels, given noise or observers can't be selected");
  if (first_path_ + before + count > kMaxPaths)
    throw std::length_error("the copies have used up the seed's 2^40 paths");
  advance(step_);
  staging_.resize(before * n_rows());
  const std::array shape{before, std::size_t{1}, n_rows()};
  const std::array<std::ptrdiff_t, 3> strides{1, 0, static_cast<std::ptrdiff_t>(before)};
  copy_states({staging_.data(), shape, strides});
  outcomes_.select(indices, count, n_rows());
  first_path_ += before;
  if (count > kLayoutRange * laid_out_for_ || laid_out_for_ > kLayoutRange * count) lay_out();
  load({staging_.data(), shape, strides}, indices);
  apply(kSelected);
}

void Run::set_states(const Strided<const double>& states) {
  states.require(n_paths(), 1, n_rows());
  if (levels_.size() > 1) throw std::invalid_argument("paths with levels can't be assigned");
  advance(step_);
  load(states, nullptr);
  for (std::size_t path = 0; outcomes_.incidents > 0 && path < n_paths(); ++path) {
    if (blocks_[path / width_].is_live(path % width_)) outcomes_.revive(path);
  }
  apply(kAssigned);
}

void Run::adopt(const Strided<const double>& states, const std::int64_t* indices) {
  states.require(n_paths(), 1, n_rows());
  if (first_path_ + 2 * n_paths() > kMaxPaths)
    throw std::length_error("the copies have used up the seed's 2^40 paths");
  advance(step_);
  if (outcomes_.incidents.exchange(0) > 0) outcomes_.reset(n_paths(), n_rows());
  first_path_ += n_paths();
  load(states, indices);
  apply(kSelected);
}

void Run::set_time(double time) {
  const double shift = time - problem_.grid.time(step_);
  problem_.grid.start += shift, problem_.grid.end += shift;
}

void Run::apply(Occasion occasion) {
  if (!plan_->stages[0].between[occasion]) return;
  const Poller deaf(nullptr);  // the paths are whole only when all have been served
  fill_times(step_);
  for (Block& block : blocks_) worker(0).apply(occasion, block, step_);
}

std::size_t Run::row_of(std::size_t index, std::size_t level) const {
  return index < dim() ? level * dim() + index : plan_->carried_row(level) + index - dim();
}

std::vector<Listing> Run::listings() const {
  std::vector<Listing> all;
  const auto add = [&](const Stepper& stepper) {
    const bool is_short = stepper.instructions() <= kShortStep && !plan_->stages[0].substep;
    const std::size_t most = is_short ? chunk_size() : chunk_size() / 2;
    const std::size_t lanes = std::min(rounded_up(width_), most);
    const bool along_time =
        plan_->stages.size() == 1 && !plan_->stages[0].substep && width_ <= lanes;
    all.emplace_back(*plan_, stepper, along_time ? lanes : padded(lanes), along_time);
  };
  for (const Plan::Stage& stage : plan_->stages) {
    add(stage.step);
    for (const auto* other : {&stage.gather, &stage.substep, &stage.jump}) {
      if (*other) add(**other);
    }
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
    if (plan_->stages[level].substep) levels_[level].substep = take();
    if (plan_->stages[level].jump) levels_[level].jump = take();
  }
  for (auto& worker : workers_) worker.reset();  // they need other scratch now
}

void Run::use_scalar_code() {
  if (width_ > 1 || levels_.size() > 1 || plan_->stages[0].substep || levels_[0].step) return;
  MachineCode code{std::move(listings()[0])};
  code.scalar = std::make_shared<ScalarCode>(code.listing);
  levels_[0].step = std::move(code);
  for (auto& worker : workers_) worker.reset();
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

void Run::fill_times(std::uint64_t last) {
  for (std::size_t level = 0; level < levels_.size(); ++level) {
    const std::uint64_t stride = plan_->stages[level].stride;
    const std::uint64_t first = levels_[level].first_time = step_ / stride;
    const auto write_times = [&](std::size_t from, std::size_t count, double* out) {
      const Grid& grid = problem_.grid;
      const double dt = grid.dt();
      count_up((first + from) * stride, stride, count, out);
      kernel_for(Op::multiply, 0b10)(out, out, &dt, nullptr, count);
      if (grid.start != 0) kernel_for(Op::add, 0b10)(out, out, &grid.start, nullptr, count);
      out[count - 1] = grid.time((first + from + count - 1) * stride);
    };
    levels_[level].times.fill(divide_up(last, stride) - first + 1, write_times);
  }
}

Worker& Run::worker(std::size_t thread) {
  if (!workers_[thread])
    workers_[thread] = std::make_unique<Worker>(problem_, *plan_, levels_, stride_, outcomes_);
  return *workers_[thread];
}

void Run::advance_window(std::uint64_t last) {
  fill_times(last);
  const double work = static_cast<double>(blocks_.size() * stride_) *
                      static_cast<double>(last - step_ + 1) *
                      static_cast<double>(plan_->needs.instructions + 10 * plan_->n_noises());
  work_done_ += work;
  const bool shared = work >= kWorthSharing && work_done_ >= kWorthAThread;
  saved_.resize(recoverable_ ? blocks_.size() : 0);
  for (Block& block : saved_) block.count = 0;
  try {
    if (plan_->couples_paths()) {
      const bool each_step = work >= kWorthSharing * static_cast<double>(last - step_ + 1);
      advance_together(last, shared && each_step ? threads_ : 1);
    } else {
      pool_.for_each(blocks_.size(), shared ? threads_ : 1, [&](std::size_t thread, std::size_t k) {
        if (recoverable_) saved_[k] = blocks_[k];
        if (!begun_) worker(thread).begin(blocks_[k], step_, fresh_);
        worker(thread).advance(blocks_[k], step_, last);
      });
    }
  } catch (...) {
    roll_back();
    throw;
  }
  begun_ = true;
  step_ = last;
}

void Run::advance_together(std::uint64_t last, std::size_t threads) {
  if (recoverable_) saved_ = blocks_;
  MeanField field(*plan_, blocks_, pool_, threads,
                  [this](std::size_t thread) -> Worker& { return worker(thread); });
  if (!begun_) {
    field.average(step_);  // an event at the start may ask
    field.for_each([&](Worker& worker, Block& block) { worker.begin(block, step_, fresh_); });
  }
  if (step_ < last) field.average(step_);
  for (std::uint64_t step = step_; step < last; ++step) {
    const auto take = [step](Worker& worker, Block& block) {
      worker.advance(block, step, step + 1);
    };
    step + 1 < last ? field.average(step + 1, take) : field.for_each(take);
  }
}

void Run::roll_back() {
  for (std::size_t k = 0; k < saved_.size(); ++k) {
    if (saved_[k].count == 0) continue;
    std::swap(blocks_[k], saved_[k]);
    for (std::size_t lane = 0; lane < blocks_[k].count; ++lane) {
      const std::size_t path = blocks_[k].index(lane);
      if (blocks_[k].is_live(lane)) outcomes_.revive(path);
      if (outcomes_.several_roots_step[path] > step_) outcomes_.several_roots_step[path] = 0;
    }
  }
}

std::size_t Run::n_live() const {
  std::size_t live = 0;
  for (const Block& block : blocks_) live += block.live;
  return live;
}

void Run::copy_states(const Strided<double>& out) const {
  out.require(n_paths(), 1, std::min(out.shape[2], n_rows()));
  const bool in_order = n_live() == n_paths();  // lanes move only into gaps
  for (std::size_t i = 0; i < out.shape[2]; ++i) {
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
