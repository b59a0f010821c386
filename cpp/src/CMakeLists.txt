# Everything but the kernels. It is compiled once, for any CPU.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
add_library(levysde_core STATIC ${sources})
target_link_libraries(levysde_core PUBLIC levysde_headers Threads::Threads)
target_include_directories(levysde_core PRIVATE ../kernels)  # for the table of operations
levysde_warnings(levysde_core)
# A short loop that straddles a cache line took twice as long on Zen 4.
levysde_options(levysde_core -O2 -falign-loops=32)

# One unit for each folder: parsing the headers for each file would double the time.
set_target_properties(levysde_core PROPERTIES
  UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
foreach(folder IN ITEMS noise model solver engine arrays)
  file(GLOB_RECURSE group ${folder}/*.cpp)
  set_source_files_properties(${group} PROPERTIES UNITY_GROUP ${folder})
endforeach()
# Eigen's eigenvalue solver is slow to optimise, and serves only rare lanes.
levysde_flags(flags -O1)
set_source_files_properties(solver/spectrum.cpp PROPERTIES COMPILE_OPTIONS ${flags})
set_source_files_properties(model/op.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
