#include <numeric>

#include "dormand_prince.hpp"
#include "levysde/lanes.hpp"
#include "levysde/solver/marcus_flow.hpp"

namespace levysde {
namespace {

// A step's error is held below a share of the state, so that thousands of steps stay within 1e-8,
// and below a share of the move, since the flow away from a zero magnifies errors as it does moves.
constexpr double kOfState = 1e-13;
constexpr double kOfMove = 1e-10;
constexpr double kRounding = 1e-15;
constexpr double kTinyMove = 1e-14;
constexpr double kSmallestSize = 1e-290;
constexpr double kOfLargestComponent = 1e-4;  // below this, a coupled component may be rounding
constexpr std::uint32_t kMaxAttempts = 100'000;

// Each component's group: those that the velocity ties together. A group has its own steps, so a
// huge jump in one does not hold up another.
std::vector<std::size_t> groups_of(const Exprs& velocity, const Exprs& state) {
  const Graph& graph = *state[0].graph;
  std::vector<NodeId> parent(graph.nodes().size());
  std::iota(parent.begin(), parent.end(), 0);
  const auto root = [&](NodeId id) {
    while (parent[id] != id) id = parent[id] = parent[parent[id]];
    return id;
  };
  const auto tie = [&](NodeId user, NodeId used) {
    if (graph.nodes()[used].reads(Input::state)) parent[root(used)] = root(user);
  };
  for (const NodeId id : graph.reachable(velocity))
    graph.for_each_operand(id, [&](NodeId operand) { tie(id, operand); });
  for (std::size_t i = 0; i < state.size(); ++i) tie(state[i].id, velocity[i].id);

  std::map<NodeId, std::size_t> numbers;
  std::vector<std::size_t> groups;
  for (const Expr& component : state)
    groups.push_back(numbers.try_emplace(root(component.id), numbers.size()).first->second);
  return groups;
}

// One component's part in an attempted step.
struct Track {
  Expr start, end;
  Exprs moves;  // the step times the velocity at each stage, and lastly at the end
  Expr speed, speed_behind;
  Expr size;   // at the start
  Expr scale;  // over the step, which may be wild

  Expr least() const {
    return std::accumulate(moves.begin(), moves.end(), moves[0], minimum<Expr, Expr>);
  }
  Expr most() const {
    return std::accumulate(moves.begin(), moves.end(), moves[0], maximum<Expr, Expr>);
  }
  Expr turns() const { return (least() <= 0.0) * (0.0 <= most()); }

  Expr combined(const double* weights, std::size_t count) const {
    Expr sum = start.graph->constant(0);
    for (std::size_t k = 0; k < count; ++k) sum = sum + weights[k] * moves[k];
    return sum;
  }

  // In units of the tolerance; NaN if a stage is not finite.
  Expr error() const {
    const Expr unit =
        1.0 / (minimum(kOfState * scale, kOfMove * abs(end - start)) + kRounding * scale);
    const Expr fifth = unit * combined(dormand_prince::kError5, 12);
    const Expr third = unit * combined(dormand_prince::kError3, 12);
    return where(maximum(-least(), most()) < kInfinity,
                 fifth * fifth / sqrt(fifth * fifth + 0.01 * third * third + 1e-300), kNaN);
  }
};

struct Outcome {
  Expr error, accepted, resting, lost;
};

// A huge jump ends at a zero of the coefficient long before s = 1, where an explicit method could
// only creep on. A scalar flow never passes a zero, so it stays on its side: x (1 - x) keeps (0,
// 1).
Outcome judge_alone(const Track& track) {
  const Expr error = track.error(), defined = 0.0 <= error, turns = track.turns();
  const Expr blocked = where(defined, turns, 1) * (abs(track.moves[0]) <= kTinyMove * track.size);
  // The speed grows towards a pole, and must vanish where the coefficient ceases to exist.
  const Expr allowed = where(defined, error.graph->constant(2), 0.5) * track.speed_behind;
  const Expr resting = blocked * (track.speed <= allowed);
  return {error, (error <= 1.0) * (1.0 - turns), resting, blocked - resting};
}

// A system is at rest once every component's velocity changes sign within a tiny distance.
Outcome judge_coupled(std::vector<Track> tracks) {
  for (const auto measure : {&Track::size, &Track::scale}) {
    Expr largest = tracks[0].*measure;
    for (const Track& track : tracks) largest = maximum(largest, track.*measure);
    for (Track& track : tracks) track.*measure = track.*measure + kOfLargestComponent * largest;
  }
  Exprs errors;
  for (const Track& track : tracks) errors.push_back(track.error());
  const Expr error = max_norm(errors), accepted = error <= 1.0;
  Expr resting = accepted, lost = 1.0 - (0.0 <= error);
  for (const Track& track : tracks) {
    resting = resting * track.turns() * (track.most() - track.least() <= kOfMove * track.size);
    lost = lost * (abs(track.moves[0]) <= kTinyMove * track.size);
  }
  return {error, accepted, resting, lost};
}

std::vector<Track> attempt(const Exprs& velocity, const Exprs& z, const Exprs& steps) {
  Graph& graph = *z[0].graph;
  std::vector<Track> tracks(z.size());
  Exprs point, behind;
  for (std::size_t i = 0; i < z.size(); ++i) {
    tracks[i].start = z[i];
    tracks[i].moves = {steps[i] * velocity[i]};
    const Expr distance = 1e3 * kTinyMove * (abs(z[i]) + kSmallestSize);
    behind.push_back(z[i] - apply(Op::sign, velocity[i]) * distance);
  }
  for (const auto& weights : dormand_prince::kStages) {
    point.clear();
    for (const Track& track : tracks)
      point.push_back(track.start + track.combined(weights, track.moves.size()));
    const Exprs there = graph.substitute_state(velocity, point);
    for (std::size_t i = 0; i < z.size(); ++i) tracks[i].moves.push_back(steps[i] * there[i]);
  }
  behind = graph.substitute_state(velocity, behind);
  for (std::size_t i = 0; i < z.size(); ++i) {
    tracks[i].end = point[i];
    tracks[i].speed = abs(velocity[i]);
    tracks[i].speed_behind = abs(behind[i]);
    tracks[i].size = abs(z[i]) + kSmallestSize;
    tracks[i].scale = maximum(tracks[i].size, abs(point[i]));
  }
  return tracks;
}

}  // namespace

void add_adaptive_flow(Step& step, const Exprs& velocity) {
  Graph& graph = *velocity[0].graph;
  const Exprs z = graph.inputs(Input::state, velocity.size());
  const std::vector<std::size_t> groups = groups_of(velocity, z);
  const std::size_t dim = z.size(), n_groups = *std::max_element(groups.begin(), groups.end()) + 1;

  // Each group's length still to go and its next step, and lastly the sum of those lengths.
  const Exprs rows = step.work(2 * n_groups + 1);
  Exprs steps;
  for (const std::size_t group : groups) steps.push_back(rows[2 * group + 1]);
  std::vector<std::vector<Track>> members(n_groups);
  const std::vector<Track> tracks = attempt(velocity, z, steps);
  for (std::size_t i = 0; i < dim; ++i) members[groups[i]].push_back(tracks[i]);

  const Expr zero = graph.constant(0);
  Expr lost = 1.0 - (max_norm(joined(z, velocity)) < kInfinity), all_left = zero;
  Exprs accepted, clocks;
  for (const std::vector<Track>& group : members) {
    const Expr left = rows[clocks.size()], h = rows[clocks.size() + 1];
    const Outcome outcome = group.size() == 1 ? judge_alone(group[0]) : judge_coupled(group);
    const Expr ideal = 0.8 / sqrt(sqrt(sqrt(outcome.error + 1e-30)));
    const Expr limit = where(outcome.accepted, graph.constant(5), 0.5);
    const Expr next_h = h * where(0.1 < ideal, minimum(ideal, limit), 0.1);
    const Expr next_left = where(outcome.resting, zero, left - outcome.accepted * h);
    lost = lost + (0.0 < next_left) * (outcome.lost + (next_h <= 0.0));
    all_left = all_left + next_left;
    accepted.push_back(outcome.accepted);
    clocks.insert(clocks.end(), {next_left, minimum(next_h, next_left)});
  }

  const Expr nan = graph.constant(kNaN);
  Exprs next;
  for (std::size_t i = 0; i < dim; ++i)
    next.push_back(where(lost, nan, where(accepted[groups[i]], tracks[i].end, z[i])));
  next = joined(joined(next, clocks), {where(lost, nan, all_left)});
  step.add({rows, Exprs(rows.size(), graph.constant(1))});
  step.add({joined(z, rows), next, rows.back(), kMaxAttempts});
}

}  // namespace levysde
