#include "callback.hpp"
#include "levysde/model/graph.hpp"

namespace levysde::bindings {
namespace {

// Gives its first argument, and keeps the others in the graph for whoever replaces it.
class Marker final : public External {
 public:
  void operator()(const CallRows& rows) const override {
    std::copy_n(rows.arguments, padded(rows.count), rows.results);
  }
};

// The result and the arguments of each marker under these nodes, inner ones first.
auto find_markers(Graph& graph, const std::vector<NodeId>& ids) {
  Exprs roots;
  for (const NodeId id : ids) roots.push_back(graph[id]);
  std::vector<std::pair<NodeId, std::vector<NodeId>>> found;
  for (const NodeId id : graph.reachable(roots)) {
    const Node node = graph.nodes()[id];
    if (node.op != Op::result) continue;
    const Call& call = graph.calls()[graph.nodes()[node.operands[0]].operands[0]];
    if (dynamic_cast<const Marker*>(call.function.get())) found.emplace_back(id, call.arguments);
  }
  return found;
}

}  // namespace

void bind_marker(py::module_& module) {
  ExternalClass<Marker>(module, "Marker")
      .def(py::init())
      .def_static("find", &find_markers)
      .def(py::pickle([](const Marker&) { return py::make_tuple(0); },
                      [](const py::tuple&) { return Marker(); }));
}

}  // namespace levysde::bindings
