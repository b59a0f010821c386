# One program for each instruction set that this machine runs, and one CTest entry for each file.

add_custom_target(levysde_tests)
file(GLOB suites CONFIGURE_DEPENDS test_*.cpp)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__GLIBC__ cstdlib LEVYSDE_HAS_GLIBC)
if(LEVYSDE_SANITIZE)
  add_compile_definitions(LEVYSDE_SANITIZED)
elseif(NOT LEVYSDE_HAS_GLIBC)
  list(FILTER suites EXCLUDE REGEX test_allocation)  # no way to count calls of malloc
endif()
levysde_runnable(runnable ${LEVYSDE_ISAS})

add_library(levysde_suites OBJECT main.cpp ${suites})
target_link_libraries(levysde_suites PUBLIC levysde_headers)
target_include_directories(levysde_suites PRIVATE ${PROJECT_SOURCE_DIR}/cpp/kernels)
levysde_warnings(levysde_suites)
# Eigen's headers are parsed once, and the hot loops are in the library.
levysde_options(levysde_suites -O0)
set_target_properties(levysde_suites PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)

foreach(isa IN LISTS runnable)
  add_executable(levysde_tests_${isa})
  target_link_libraries(levysde_tests_${isa} PRIVATE levysde_suites levysde::${isa})
  add_dependencies(levysde_tests levysde_tests_${isa})
  foreach(suite IN LISTS suites)
    cmake_path(GET suite STEM name)
    add_test(NAME ${isa}/${name} COMMAND levysde_tests_${isa} ${name}.cpp)
    set_tests_properties(${isa}/${name} PROPERTIES TIMEOUT 300)
  endforeach()
endforeach()

if(runnable AND NOT LEVYSDE_SANITIZE AND NOT CMAKE_CROSSCOMPILING AND NOT WIN32)
  list(GET runnable 0 isa)
  set(prefix ${CMAKE_CURRENT_BINARY_DIR}/prefix)
  add_dependencies(levysde_tests ${kernels})
  add_test(NAME package/install
    COMMAND ${CMAKE_COMMAND} --install ${PROJECT_BINARY_DIR} --component cpp --prefix ${prefix})
  add_test(NAME package/example COMMAND ${CMAKE_CTEST_COMMAND}
    --build-and-test ${PROJECT_SOURCE_DIR}/examples/cpp ${CMAKE_CURRENT_BINARY_DIR}/example
    --build-generator ${CMAKE_GENERATOR} --build-makeprogram ${CMAKE_MAKE_PROGRAM}
    --build-options -DCMAKE_PREFIX_PATH=${prefix} -DCMAKE_CXX_COMPILER=${CMAKE_CXX_COMPILER}
      -DINSTRUCTION_SET=${isa}
    --test-command double_well)
  set_tests_properties(package/install PROPERTIES FIXTURES_SETUP installed)
  # By quadrature of the invariant density, E X^2 = 0.8935. The standard error is 0.003.
  set_tests_properties(package/example PROPERTIES FIXTURES_REQUIRED installed
    PASS_REGULAR_EXPRESSION "mean square 0\\.(88|89|90)")
endif()
