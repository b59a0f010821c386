# Resolves LEVYSDE_ISAS to a list, and gives each instruction set's flags in LEVYSDE_FLAGS_<name>.

set(LEVYSDE_ISAS all CACHE STRING
  "Instruction sets to build: all, host (the widest that this CPU runs), or a list")

set(known_isas baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND known_isas avx2 avx512)
endif()

set(LEVYSDE_FLAGS_baseline "")
set(LEVYSDE_FLAGS_avx2 -mavx2 -mfma)
set(LEVYSDE_FLAGS_avx512 -mavx2 -mfma -mavx512f -mavx512dq)

include(CheckCXXSourceRuns)

# Keeps those of the remaining arguments that this machine can run.
function(levysde_runnable result)
  set(CMAKE_CXX_STANDARD 17)
  set(CMAKE_REQUIRED_INCLUDES ${PROJECT_SOURCE_DIR}/cpp/include)
  set(runnable "")
  foreach(isa IN LISTS ARGN)
    if(CMAKE_CROSSCOMPILING AND NOT CMAKE_CROSSCOMPILING_EMULATOR)  # then they are only built
      set(LEVYSDE_HOST_RUNS_${isa} ON)
    endif()
    check_cxx_source_runs("#include <levysde/cpu.hpp>
      int main() { return !levysde::cpu_supports(\"${isa}\"); }" LEVYSDE_HOST_RUNS_${isa})
    if(LEVYSDE_HOST_RUNS_${isa})
      list(APPEND runnable ${isa})
    endif()
  endforeach()
  set(${result} ${runnable} PARENT_SCOPE)
endfunction()

if(LEVYSDE_ISAS STREQUAL "all")
  set(LEVYSDE_ISAS ${known_isas})
elseif(LEVYSDE_ISAS STREQUAL "host")
  levysde_runnable(host_isas ${known_isas})
  list(GET host_isas -1 LEVYSDE_ISAS)
endif()

foreach(isa IN LISTS LEVYSDE_ISAS)
  if(NOT isa IN_LIST known_isas)
    message(FATAL_ERROR "LEVYSDE_ISAS must be all, host or a list from ${known_isas}, got ${isa}.")
  endif()
endforeach()
