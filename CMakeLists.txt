cmake_minimum_required(VERSION 3.20)
# Before project(), which would choose Debug for clang-cl.
if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR
   AND NOT CMAKE_BUILD_TYPE AND NOT DEFINED ENV{CMAKE_BUILD_TYPE})
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Release, Debug or RelWithDebInfo" FORCE)
endif()
project(levysde VERSION 0.1.0 LANGUAGES CXX)

option(LEVYSDE_PYTHON "Build the Python extension modules" OFF)
option(LEVYSDE_TESTS "Add the target levysde_tests" OFF)
option(LEVYSDE_BENCH "Add the target levysde_bench" OFF)
option(LEVYSDE_WERROR "Treat warnings as errors" OFF)
set(LEVYSDE_SANITIZE "" CACHE STRING "Sanitizers, such as address,undefined or thread")

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "levysde needs the vector extensions of GCC or Clang. On Windows, install "
    "Visual Studio's Clang tools, and configure with -T ClangCL or CXX=clang-cl.")
endif()

if(NOT CMAKE_BUILD_TYPE)  # inside another project, whose cache is not ours to change
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)  # Windows finds DLLs beside a program
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)

# Without the suffix CMake would pass over the copy from PyPI and take a system one.
find_package(Eigen3 3.4 CONFIG REQUIRED PATH_SUFFIXES cmeel.prefix/share/eigen3/cmake)
find_package(Threads REQUIRED)

include(GNUInstallDirs)
include(cmake/InstructionSets.cmake)
include(cmake/Options.cmake)

add_library(levysde_headers INTERFACE)
target_compile_features(levysde_headers INTERFACE cxx_std_17)
target_include_directories(levysde_headers INTERFACE
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>)
# Eigen's fast maths would give an inexact square root on AVX-512.
target_compile_definitions(levysde_headers INTERFACE EIGEN_MPL2_ONLY EIGEN_FAST_MATH=0)
target_link_libraries(levysde_headers INTERFACE Eigen3::Eigen)

add_subdirectory(cpp/src)
add_subdirectory(cpp/kernels)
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
