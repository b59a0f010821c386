#include "levysde/engine/observer.hpp"
#include "views.hpp"

namespace levysde::bindings {

void bind_observer(py::module_& module) {
  using Readout = std::vector<NodeId>;
  py::class_<Schedule>(module, "Schedule")
      .def(py::init<std::vector<std::uint64_t>>())
      .def(py::init<std::uint64_t, std::uint64_t, std::size_t>());

  py::class_<Observer, std::shared_ptr<Observer>>(module, "Observer");
  module.def(
      "recorder",
      [](Readout readout, Schedule schedule, py::array out, bool raw) {
        return recorder(readout, schedule, view_of<double>(out), raw);
      },
      py::keep_alive<0, 3>());
  module.def(
      "accumulator",
      [](Readout readout, Schedule schedule, py::array out, bool maximum) {
        return accumulator(readout, schedule, view_of<double>(out), maximum);
      },
      py::keep_alive<0, 3>());
  module.def(
      "stopper",
      [](Readout readout, Schedule schedule, py::array out, bool retires) {
        return stopper(readout, schedule, view_of<double>(out), retires);
      },
      py::keep_alive<0, 3>());

  py::class_<Log, Observer, std::shared_ptr<Log>>(module, "Log")
      .def(py::init<Readout, Schedule, std::size_t>())
      .def("entries", [](const Log& log) {
        const std::size_t width = log.readout().size() + 1;
        return Array({log.entries().size() / width, width}, log.entries().data());
      });

  py::class_<Moments, Observer, std::shared_ptr<Moments>>(module, "Moments")
      .def(py::init<Readout, Schedule>())
      .def("values", [](const py::object& self) {
        const auto& m = self.cast<const Moments&>();
        return Array({m.n_groups(), m.schedule().size(), m.readout().size(), std::size_t{3}},
                     m.values().data(), self);
      });
}

}  // namespace levysde::bindings
