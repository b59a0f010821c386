#include <pybind11/native_enum.h>

#include "callback.hpp"
#include "levysde/model/coupling.hpp"

namespace levysde::bindings {
namespace {

template <class T>
using ArrayOf = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Shape = std::pair<std::size_t, std::size_t>;

template <class T>
std::vector<T> vector_of(const py::handle& given) {
  const auto array = given.cast<ArrayOf<T>>();
  return {array.data(), array.data() + array.size()};
}

template <class T>
ArrayOf<T> array_of(const std::vector<T>& values) {
  return ArrayOf<T>(values.size(), values.data());
}

MatrixProduct make_product(Shape shape, py::object rows, py::object columns, py::object values) {
  return MatrixProduct({shape.first, shape.second, vector_of<std::uint32_t>(rows),
                        vector_of<std::uint32_t>(columns), vector_of<double>(values)});
}

PairSum make_sum(Shape shape, std::shared_ptr<Graph> graph, py::object formulae, py::object leaves,
                 py::object roles, py::object tables) {
  std::vector<Eigen::MatrixXd> matrices;
  for (const py::handle given : tables) {
    const auto table = given.cast<py::array_t<double, py::array::f_style | py::array::forcecast>>();
    matrices.push_back(Eigen::MatrixXd::Map(table.data(), table.shape(0), table.shape(1)));
  }
  return PairSum({shape.first, shape.second, graph, vector_of<NodeId>(formulae),
                  vector_of<NodeId>(leaves), roles.cast<std::vector<PairSum::Role>>(),
                  std::move(matrices)});
}

py::tuple dump_sum(const PairSum& sum) {
  const auto& [n_rows, n_columns, graph, formulae, leaves, roles, tables] = sum.terms();
  py::list arrays;
  for (const Eigen::MatrixXd& table : tables)
    arrays.append(py::array_t<double, py::array::f_style>({n_rows, n_columns}, table.data()));
  return py::make_tuple(Shape(n_rows, n_columns), graph, formulae, leaves, roles, arrays);
}

ArrayOf<NodeId> expand(const PairSum& sum, Graph& graph, py::object ids, py::object rows,
                       py::object columns) {
  Exprs arguments;
  for (const NodeId id : vector_of<NodeId>(ids)) arguments.push_back(graph[id]);
  std::vector<NodeId> terms;
  for (const Expr& term :
       sum.expand(arguments, vector_of<std::uint32_t>(rows), vector_of<std::uint32_t>(columns))) {
    terms.push_back(term.id);
  }
  return array_of(terms);
}

}  // namespace

void bind_coupling(py::module_& module) {
  using namespace py::literals;
  ExternalClass<MatrixProduct>(module, "MatrixProduct")
      .def(py::init(&make_product), "shape"_a, "rows"_a, "columns"_a, "values"_a)
      .def(py::pickle(
          [](const MatrixProduct& self) {
            const auto [n_rows, n_columns, rows, columns, values] = self.entries();
            return py::make_tuple(Shape(n_rows, n_columns), array_of(rows), array_of(columns),
                                  array_of(values));
          },
          [](const py::tuple& state) {
            return make_product(state[0].cast<Shape>(), state[1], state[2], state[3]);
          }));

  py::native_enum<PairSum::Role>(module, "Role", "enum.Enum")
      .value("row", PairSum::Role::row)
      .value("column", PairSum::Role::column)
      .value("shared", PairSum::Role::shared)
      .value("table", PairSum::Role::table)
      .finalize();

  ExternalClass<PairSum>(module, "PairSum")
      .def(py::init(&make_sum), "shape"_a, "graph"_a, "formulae"_a, "leaves"_a, "roles"_a,
           "tables"_a)
      .def("expand", &expand)
      .def(py::pickle(&dump_sum, [](const py::tuple& state) {
        return make_sum(state[0].cast<Shape>(), state[1].cast<std::shared_ptr<Graph>>(), state[2],
                        state[3], state[4], state[5]);
      }));
}

}  // namespace levysde::bindings
