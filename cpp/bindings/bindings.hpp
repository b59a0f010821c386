#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

namespace levysde::bindings {

namespace py = pybind11;

using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;

void bind_op(py::module_& module);
void bind_graph(py::module_& module);
void bind_coupling(py::module_& module);
void bind_observer(py::module_& module);
void bind_run(py::module_& module);
void bind_marker(py::module_& module);
void bind_escapes(py::module_& module);
void bind_arrays(py::module_& module);
void bind_filters(py::module_& module);
void bind_noise(py::module_& module);
void bind_noise_laws(py::module_& module);

}  // namespace levysde::bindings
