#include "levysde/engine/draw.hpp"

#include <stdexcept>

namespace levysde {

Draw::Draw(std::uint32_t column, const Problem& problem)
    : column_(column),
      stream_{problem.key, Purpose::bridge, problem.ensemble, kFirstSequenceColumn + column},
      source_(problem.sequences.at(column) ? problem.sequences[column] : uniform_source()) {
  if (stream_.column >= kMaxColumns || source_->dim() != 1)
    throw std::invalid_argument("a run has up to 2048 sequences of draws, each of single numbers");
}

void Draw::operator()(const CallRows& rows) const {
  std::fill_n(rows.results, padded(rows.count), kNaN);
  if (!source_) return;
  constexpr std::uint64_t kMostAhead = ~std::uint64_t{0} / kMaxPaths + 1;
  thread_local std::vector<double> scratch;
  scratch.resize(std::max(scratch.size(), source_->scratch_size()));
  alignas(kPacketAlignment) std::uint64_t sites[kMaxRequest];
  alignas(kPacketAlignment) double halves[2][kMaxRequest];
  std::pair<std::size_t, std::uint64_t> wanted[kMaxRequest];  // the lane and its index

  // One request serves lanes whose indices are near enough to share its first pair.
  std::size_t count = 0;
  std::uint64_t first_pair = 0;
  const auto serve = [&] {
    std::fill(sites + count, sites + padded(count), 0);
    source_->draw(
        {stream_, sites, count, first_pair, halves[0], halves[1], kMaxRequest, scratch.data()});
    for (std::size_t i = 0; i < count; ++i)
      rows.results[wanted[i].first] = halves[wanted[i].second % 2][i];
    count = 0;
  };
  for (std::size_t lane = 0; lane < rows.count; ++lane) {
    const double path = rows.arguments[lane], place = rows.arguments[rows.stride + lane];
    if (!(path >= 0 && place >= 0 && place < static_cast<double>(kMaxSteps))) continue;
    const auto index = static_cast<std::uint64_t>(place);
    const std::uint64_t ahead = index / 2 % kMostAhead;
    if (count == kMaxRequest || (count > 0 && index / 2 - ahead != first_pair)) serve();
    first_pair = index / 2 - ahead;
    sites[count] = pairs_ahead(static_cast<std::uint64_t>(path), ahead);
    wanted[count++] = {lane, index};
  }
  if (count > 0) serve();
}

void seed_draws(Graph& graph, const Problem& problem) {
  if (problem.sequences.empty()) return;
  std::vector<Call> calls = graph.calls();
  for (Call& call : calls) {
    if (const auto* draw = dynamic_cast<const Draw*>(call.function.get()))
      call.function = std::make_shared<Draw>(draw->column(), problem);
  }
  graph = Graph::restore(graph.nodes(), std::move(calls));
}

}  // namespace levysde
