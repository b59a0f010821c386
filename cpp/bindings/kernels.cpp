// Hands one build of the kernels to the core, as a Python module with a capsule.
#include "levysde/kernels.hpp"

#include <Python.h>

namespace {

PyObject* table(PyObject*, PyObject*) {
  return PyCapsule_New(const_cast<levysde::Kernels*>(levysde::levysde_kernels()), nullptr, nullptr);
}

PyMethodDef methods[] = {{"table", table, METH_NOARGS, "The address of the kernels."},
                         {nullptr, nullptr, 0, nullptr}};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, LEVYSDE_MODULE, nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC LEVYSDE_INIT() { return PyModule_Create(&definition); }
