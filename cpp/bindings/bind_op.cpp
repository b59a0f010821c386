#include <pybind11/native_enum.h>

#include "callback.hpp"
#include "levysde/model/lookup.hpp"

namespace levysde::bindings {
namespace {

std::vector<double> flat(const Array& array, py::ssize_t ndim) {
  if (array.ndim() != ndim) {
    throw std::invalid_argument("expected an array with " + std::to_string(ndim) + " axes");
  }
  return {array.data(), array.data() + array.size()};
}

Search make_search(const Array& breaks, bool right) { return {flat(breaks, 1), right}; }

Take make_take(const Array& table) {
  std::vector<double> values = flat(table, 2);
  return {std::move(values), static_cast<std::size_t>(table.shape(1))};
}

// A graph pickles the functions that it calls, so each subclass needs only its own py::pickle.
void bind_externals(py::module_& module) {
  using namespace py::literals;
  py::class_<External, std::shared_ptr<External>>(module, "External");

  ExternalClass<Callback>(module, "Callback")
      .def(py::pickle(
          [](const Callback& self) { return py::make_tuple(self.function(), self.takes_time()); },
          [](const py::tuple& state) { return Callback(state[0], state[1].cast<bool>()); }));

  ExternalClass<Search>(module, "Search")
      .def(py::init(&make_search), "breaks"_a, "right"_a = true)
      .def(py::pickle(
          [](const Search& self) {
            return py::make_tuple(Array(self.breaks().size(), self.breaks().data()), self.right());
          },
          [](const py::tuple& state) {
            return make_search(state[0].cast<Array>(), state[1].cast<bool>());
          }));

  ExternalClass<Take>(module, "Take")
      .def(py::init(&make_take), "table"_a)
      .def(py::pickle(
          [](const Take& self) {
            return py::make_tuple(Array({self.height(), self.width()}, self.values()));
          },
          [](const py::tuple& state) { return make_take(state[0].cast<Array>()); }));
}

}  // namespace

void bind_op(py::module_& module) {
  py::native_enum<Op> ops(module, "Op", "enum.Enum");
  for (const Op op : all_operations()) {
    if (arity(op) > 0) ops.value(name_of(op), op);
  }
  ops.finalize();
  module.def("arity", &arity);

  py::native_enum<Input>(module, "Input", "enum.Enum")
      .value("state", Input::state)
      .value("previous", Input::previous)
      .value("carried", Input::carried)
      .value("dB", Input::dB)
      .value("dL", Input::dL)
      .value("uniform", Input::uniform)
      .value("path", Input::path)
      .value("parameter", Input::parameter)
      .value("history", Input::history)
      .value("clock", Input::clock)
      .value("stand_in", Input::stand_in)
      .value("substep", Input::substep)
      .value("work", Input::work)
      .finalize();

  bind_externals(module);
}

}  // namespace levysde::bindings
