// An assignment to some of a path's rows, made once or repeated. Every step is a list of these.
#pragma once

#include "levysde/model/tape.hpp"

namespace levysde {

// targets = values, all at once. The targets are inputs: state, carried or work.
struct Update {
  // With `recall` or `remember`, each value is the place in the Ring that its target is
  // copied from or to. Nothing checks it, so its formula must keep it in range, for NaN too.
  enum class Access { direct, recall, remember };

  Exprs targets;
  Exprs values;
  // With this, each lane assigns for as long as it is positive, perhaps never. A lane that is
  // still going after max_rounds gets a state of NaN.
  std::optional<Expr> repeat_while = {};
  std::uint32_t max_rounds = 0;
  Access access = Access::direct;
};

using Updates = std::vector<Update>;

// An update, ready to run. A finished lane is frozen, so it never depends on its neighbours, and
// the unfinished ones move to a narrower frame as they thin out.
class Pass {
 public:
  Pass(const Update& update, TimeColumns& columns);

  // Only lanes where `live` is not NaN repeat. `lanes` is scratch for frame.count indices.
  void run(const Frame& frame, const double* live, double* scratch, std::uint32_t* lanes) const;

  Needs needs() const;
  const RowSet& rows() const { return rows_; }
  const std::vector<Row>& targets() const { return targets_; }
  std::uint32_t max_rounds() const { return max_rounds_; }
  Update::Access access() const { return access_; }
  // The values; if it repeats, then also the condition after them.
  const Program& body() const { return body_.program(); }
  const Program& condition() const { return condition_.program(); }

 private:
  void repeat(const Frame& frame, const double* live, double* scratch, std::uint32_t* lanes) const;
  void exchange_with_history(const Frame& frame, double* scratch) const;

  Update::Access access_;
  std::vector<Row> targets_;
  std::vector<Span> spans_;  // the same rows
  Tape body_;
  Tape condition_;
  RowSet rows_;
  std::uint32_t max_rounds_;  // 0 for a plain assignment
  bool writes_in_place_ = false;
};

}  // namespace levysde
