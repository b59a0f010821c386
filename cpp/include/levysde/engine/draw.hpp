// Random numbers that a path takes by their index, not by the step: the waiting times and marks of
// events. Levels that count their own firings then meet the same numbers.
#pragma once

#include "levysde/engine/problem.hpp"

namespace levysde {

// These follow the columns of Input::uniform in the counter.
inline constexpr std::uint32_t kFirstSequenceColumn = kMaxColumns / 2;

// (path, index) -> that number of the path's sequence. NaN until it has a source and a seed.
class Draw final : public External {
 public:
  explicit Draw(std::uint32_t column) : column_(column) {}
  Draw(std::uint32_t column, const Problem& problem);

  std::uint32_t column() const { return column_; }
  void operator()(const CallRows& rows) const override;

 private:
  std::uint32_t column_;
  Stream stream_;
  SourcePtr source_;
};

// Gives each Draw in the graph its source and the problem's seed. Nodes keep their ids.
void seed_draws(Graph& graph, const Problem& problem);

}  // namespace levysde
