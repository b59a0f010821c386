find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

function(levysde_module name)
  pybind11_add_module(${name} NO_EXTRAS ${ARGN})
  levysde_warnings(${name})
  install(TARGETS ${name} DESTINATION levysde/_core COMPONENT python)
endfunction()

levysde_module(_cpu cpu.cpp)
target_link_libraries(_cpu PRIVATE levysde_headers)

foreach(isa IN LISTS LEVYSDE_ISAS)
  levysde_module(_${isa} kernels.cpp)
  target_link_libraries(_${isa} PRIVATE levysde_objects_${isa})
  levysde_options(_${isa} -O1 ${LEVYSDE_FLAGS_${isa}})
  target_compile_definitions(_${isa} PRIVATE LEVYSDE_MODULE="_${isa}" LEVYSDE_INIT=PyInit__${isa})
endforeach()

file(GLOB bindings CONFIGURE_DEPENDS bind_*.cpp)
levysde_module(_native module.cpp ${bindings})
target_link_libraries(_native PRIVATE levysde_core)
target_compile_definitions(_native PRIVATE LEVYSDE_VERSION="${PROJECT_VERSION}")
# Parsing pybind11 dominates the build, and no hot loop lives here.
levysde_options(_native -O1)
set_target_properties(_native PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
