#include "levysde/engine/noise_buffer.hpp"

namespace levysde {
namespace {

constexpr std::size_t kFewPaths = 64;
constexpr std::size_t kMostLanes = 256;
constexpr std::size_t kBufferValues = 32 * 1024;

std::size_t stride_for(std::size_t n_rows, std::size_t block_stride) {
  if (block_stride > kFewPaths) return block_stride;
  const std::size_t lanes = std::min(kBufferValues / (2 * n_rows + 1), kMostLanes);
  return std::max(lanes / chunk_size() * chunk_size(), 4 * block_stride) + chunk_size();
}

}  // namespace

NoiseBuffer::NoiseBuffer(const Problem& problem, const Plan& plan, std::size_t block_stride)
    : problem_(problem),
      single_steps_(plan.couples_paths() || problem.single_steps),
      uniform_(std::vector(plan.reads_first_uniform ? 1 : 0, uniform_source())),
      spare_{plan.n_noises() + 1, std::max<std::size_t>(plan.n_uniforms, 1) - 1},
      n_rows_(plan.n_noises() + plan.n_uniforms),
      stride_(stride_for(n_rows_, block_stride)),
      values_(2 * half() + 2 * stride_),
      one_step_(n_rows_ * block_stride),
      scratch_(std::max(problem.levy.scratch_size(), problem.brownian.scratch_size())),
      sites_(stride_) {}

void NoiseBuffer::draw(Block& block, std::uint64_t step, std::uint64_t last) {
  first_ = step / 2 * 2;
  end_ = first_ + 2;
  if (step % 2 == 1 && block.next_step == step) {
    std::copy_n(block.next_noise.data(), half(), values_.data() + half());
    return;
  }
  Request request{{problem_.key, Purpose::brownian, problem_.ensemble},
                  block.paths.data(),
                  block.count,
                  step / 2,
                  values_.data(),
                  values_.data() + half(),
                  stride_,
                  scratch_.data()};
  // Whoever reads the last pair reads whole chunks.
  const std::uint64_t room = 2 * block.count > stride_ ? 1 : (stride_ - chunk_size()) / block.count;
  const std::uint64_t pairs = std::clamp<std::uint64_t>(room, 1, (last + 1) / 2 - step / 2);
  if (pairs > 1) {
    const std::size_t count = block.count;
    std::uint64_t* const sites = sites_.data();
    const bool known = count == n_sited_ && pairs <= pairs_sited_ &&
                       std::equal(sites, sites + count, block.paths.data());
    if (!known) n_sited_ = count, pairs_sited_ = pairs;
    for (std::size_t lane = 0; !known && lane < count; ++lane) {
      const std::uint64_t path = block.paths[lane];
      for (std::uint64_t ahead = 0; ahead < pairs; ++ahead)
        sites[ahead * count + lane] = pairs_ahead(path, ahead);
    }
    request.paths = sites;
    request.count = pairs * count;
  }
  for (const auto& [increments, purpose] :
       {std::pair{&problem_.brownian, Purpose::brownian}, std::pair{&problem_.levy, Purpose::levy},
        std::pair{&std::as_const(uniform_), Purpose::bridge}}) {
    request.stream.purpose = purpose;
    increments->fill(request, block.first_path,
                     purpose == Purpose::brownian ? spare_ : Increments::SpareRows{});
    request.even += increments->columns() * stride_;
    request.odd += increments->columns() * stride_;
  }
  end_ = first_ + 2 * pairs;
  if (!single_steps_ || step % 2 == 1) return;
  block.next_noise.resize(half());
  std::copy_n(values_.data() + half(), half(), block.next_noise.data());
  block.next_step = step + 1;
}

const double* NoiseBuffer::rows(const Block& block, std::uint64_t step) {
  const double* const from = data() + step % 2 * half() + (step - first_) / 2 * block.count;
  if (stride_ == block.stride) return from;
  kernels().copy_rows(from, stride_, one_step_.data(), block.stride, n_rows_, block.count);
  return one_step_.data();
}

const double* NoiseBuffer::zeros() {
  std::fill(one_step_.begin(), one_step_.end(), 0.0);
  return one_step_.data();
}

}  // namespace levysde
