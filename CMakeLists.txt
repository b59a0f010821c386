cmake_minimum_required(VERSION 3.20)
project(levysde VERSION 0.1.0 LANGUAGES CXX)

option(LEVYSDE_PYTHON "Build the Python extension modules" OFF)
option(LEVYSDE_TESTS "Add the target levysde_tests" OFF)
option(LEVYSDE_BENCH "Add the target levysde_bench" OFF)
option(LEVYSDE_WERROR "Treat warnings as errors" OFF)
set(LEVYSDE_SANITIZE "" CACHE STRING "Sanitizers, such as address,undefined or thread")

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(FATAL_ERROR "levysde needs the vector extensions of GCC or Clang. On Windows, use WSL.")
endif()

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)

# Without the suffix CMake would pass over the copy from PyPI and take a system one.
find_package(Eigen3 3.4 CONFIG REQUIRED PATH_SUFFIXES cmeel.prefix/share/eigen3/cmake)
find_package(Threads REQUIRED)

include(GNUInstallDirs)
include(cmake/InstructionSets.cmake)
include(cmake/Diagnostics.cmake)

# One library per instruction set: units built with different -m flags must never share a link.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS cpp/src/*.cpp)
foreach(isa IN LISTS LEVYSDE_ISAS)
  add_library(levysde_${isa} STATIC ${sources})
  add_library(levysde::${isa} ALIAS levysde_${isa})
  set_target_properties(levysde_${isa} PROPERTIES EXPORT_NAME ${isa})
  target_compile_features(levysde_${isa} PUBLIC cxx_std_17)
  target_include_directories(levysde_${isa} PUBLIC
    $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>)
  # Eigen's fast maths would give an inexact square root on AVX-512.
  target_compile_definitions(levysde_${isa} PUBLIC EIGEN_MPL2_ONLY EIGEN_FAST_MATH=0)
  # Fused multiply-adds are written out, so that a lane's bits never depend on the optimiser.
  target_compile_options(levysde_${isa} PUBLIC
    ${LEVYSDE_FLAGS_${isa}} -ffp-contract=off -fno-math-errno)
  target_link_libraries(levysde_${isa} PUBLIC Eigen3::Eigen Threads::Threads)
  # Parsing Eigen for each unit would take a third of the build.
  target_precompile_headers(levysde_${isa} PRIVATE
    cpp/include/levysde/lanes.hpp <functional> <map> <memory> <optional> <unordered_map>)
  levysde_warnings(levysde_${isa})
endforeach()
# Eigen's eigenvalue solver is slow to optimise, and serves only rare lanes.
set_source_files_properties(cpp/src/solver/spectrum.cpp
  PROPERTIES COMPILE_OPTIONS -O1 SKIP_PRECOMPILE_HEADERS ON)
# These passes undo the interleaving of Philox's rounds, which costs a fifth of its speed.
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  set_source_files_properties(cpp/src/random/stream.cpp
    PROPERTIES COMPILE_OPTIONS "-fno-tree-ter;-fno-tree-reassoc" SKIP_PRECOMPILE_HEADERS ON)
endif()

include(cmake/Package.cmake)

if(LEVYSDE_PYTHON)
  add_subdirectory(cpp/bindings)
endif()
# These two are built only when asked for by name.
if(LEVYSDE_TESTS)
  enable_testing()
  add_subdirectory(tests/cpp EXCLUDE_FROM_ALL)
endif()
if(LEVYSDE_BENCH AND EXISTS ${PROJECT_SOURCE_DIR}/bench/CMakeLists.txt)
  add_subdirectory(bench EXCLUDE_FROM_ALL)
endif()
