# One shared library for each instruction set. Units built with different -m flags never share a
# link, since the linker could hand an AVX copy of an inline function to code for any CPU.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
foreach(isa IN LISTS LEVYSDE_ISAS)
  set(objects levysde_objects_${isa})
  add_library(${objects} OBJECT ${sources})
  target_link_libraries(${objects} PUBLIC levysde_headers)
  target_include_directories(${objects} PRIVATE .)
  target_compile_definitions(${objects} PRIVATE LEVYSDE_ISA_OF_KERNELS="${isa}")
  levysde_warnings(${objects})
  levysde_options(${objects} -O3 ${LEVYSDE_FLAGS_${isa}})
  set_target_properties(${objects} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)

  add_library(levysde_kernels_${isa} SHARED $<TARGET_OBJECTS:${objects}>)
  set_target_properties(levysde_kernels_${isa} PROPERTIES LINKER_LANGUAGE CXX)

  # What a C++ program links to.
  add_library(levysde_${isa} INTERFACE)
  add_library(levysde::${isa} ALIAS levysde_${isa})
  set_target_properties(levysde_${isa} PROPERTIES EXPORT_NAME ${isa})
  target_link_libraries(levysde_${isa} INTERFACE levysde_core levysde_kernels_${isa})
endforeach()

# These passes undo the interleaving of Philox's rounds, which costs a fifth of its speed.
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  set_source_files_properties(random_bits.cpp
    PROPERTIES COMPILE_OPTIONS "-fno-tree-ter;-fno-tree-reassoc")
endif()
