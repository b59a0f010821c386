#include "levysde/arrays/passes.hpp"
#include "levysde/noise/quantile_table.hpp"

namespace levysde {
namespace {

constexpr std::size_t kPiecesInTask = 64;

// SplitMix64's output function (Steele, Lea and Flood, 2014), so that near seeds get far keys.
std::uint64_t key_of_block(std::uint64_t key, std::uint64_t block) {
  if (block == 0) return key;
  std::uint64_t z = key + block * 0x9e3779b97f4a7c15;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
  z = (z ^ z >> 27) * 0x94d049bb133111eb;
  return (z ^ z >> 31) ^ 0x636f6c756d6e73;  // "columns", apart from any other derived key
}

}  // namespace

ColumnNoise::ColumnNoise(const std::vector<Copies>& sources, Stream stream, Pair values,
                         Pair uniforms, std::shared_ptr<Team> team)
    : sources_(sources), stream_(stream), values_(values), uniforms_(uniforms), team_(team) {
  std::size_t place = 0, scratch = 0;
  for (const auto& [source, copies] : sources_) {
    const std::size_t dim = source ? source->dim() : 1;
    widest_ = std::max(widest_, dim);
    scratch = std::max(scratch, source ? source->scratch_size() : 0);
    for (std::size_t done = 0, count; done < copies; done += count) {
      const std::size_t room = kMaxColumns - place % kMaxColumns;
      if (dim > room) place += room;  // the columns of one law share a key
      count = dim > 1 ? 1 : std::min({copies - done, kMaxRequest, room});
      pieces_.push_back({source.get(), size_, place, count});
      size_ += count * dim, place += count * dim;
    }
  }
  scratch_.assign(team_->size_for(2 * size_), Aligned<double>(2 * widest_ * kMaxRequest + scratch));
}

void ColumnNoise::draw_piece(const Piece& piece, std::uint64_t path, std::uint64_t pair,
                             double* rows) const {
  const auto& [source, first, place, count] = piece;
  const std::size_t dim = source ? source->dim() : 1, column = place % kMaxColumns;
  const std::size_t half = widest_ * kMaxRequest;
  alignas(kPacketAlignment) std::uint64_t sites[kMaxRequest];
  for (std::size_t i = 0; i < kMaxRequest; ++i) sites[i] = in_column(path, column + i);
  Request request{stream_, sites, count, pair, rows, rows + half, kMaxRequest, rows + 2 * half};
  request.stream.key = key_of_block(stream_.key, place / kMaxColumns);
  request.stream.column = dim > 1 ? static_cast<std::uint32_t>(column) : kColumnsInLanes;
  if (dim > 1) sites[0] = path;
  // Whole packets go straight to their places.
  const bool direct = dim == 1 && count == padded(count);
  if (direct && source) request.even = values_[0] + first, request.odd = values_[1] + first;

  if (uniforms_[0]) {
    alignas(kPacketAlignment) PairBits bits;
    random_bits(request.stream, sites, count, pair, 0, bits[0], bits[1]);
    for (const int odd : {0, 1}) {
      kernels().spare_uniforms(bits[odd], count, direct ? uniforms_[odd] + first : rows);
      if (!direct) std::copy_n(rows, count, uniforms_[odd] + first);
    }
    if (source) dynamic_cast<const TableSource&>(*source).draw(request, bits);
  } else if (source) {
    source->draw(request);
  }
  for (std::size_t j = 0; source && !direct && j < 2 * dim; ++j)
    std::copy_n(rows + j / dim * half + j % dim * kMaxRequest, count,
                values_[j / dim] + first + j % dim);
}

void ColumnNoise::draw(std::uint64_t path, std::uint64_t pair) {
  const std::size_t n_tasks = (pieces_.size() + kPiecesInTask - 1) / kPiecesInTask;
  team_->pool.for_each(n_tasks, scratch_.size(), [&](std::size_t thread, std::size_t task) {
    const std::size_t end = std::min(pieces_.size(), (task + 1) * kPiecesInTask);
    for (std::size_t k = task * kPiecesInTask; k < end; ++k)
      draw_piece(pieces_[k], path, pair, scratch_[thread].data());
  });
}

}  // namespace levysde
