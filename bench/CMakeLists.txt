# One program for each instruction set.
add_library(levysde_stages OBJECT cpp/report.cpp cpp/stages.cpp)
target_link_libraries(levysde_stages PUBLIC levysde_headers)
levysde_warnings(levysde_stages)

add_custom_target(levysde_bench)
foreach(isa IN LISTS LEVYSDE_ISAS)
  add_executable(levysde_bench_${isa} cpp/main.cpp)
  target_compile_definitions(levysde_bench_${isa} PRIVATE LEVYSDE_ISA="${isa}")
  target_link_libraries(levysde_bench_${isa} PRIVATE levysde_stages levysde::${isa})
  set_target_properties(levysde_bench_${isa} PROPERTIES
    RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
  levysde_warnings(levysde_bench_${isa})
  add_dependencies(levysde_bench levysde_bench_${isa})
endforeach()
