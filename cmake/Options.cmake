# The compiler's options: optimisation, warnings and sanitizers.

# Flags in GCC's spelling, as this compiler takes them.
function(levysde_flags result)
  if(MSVC)  # clang-cl
    list(TRANSFORM ARGN PREPEND /clang:)
  endif()
  set(${result} ${ARGN} PARENT_SCOPE)
endfunction()

# Takes a level of optimisation for releases, and any further flags.
function(levysde_options target level)
  # Fused multiply-adds are written out, so that a lane's bits never depend on the optimiser.
  levysde_flags(flags -ffp-contract=off -fno-math-errno ${ARGN})
  target_compile_options(${target} PRIVATE ${flags})
  if(NOT LEVYSDE_SANITIZE OR level STREQUAL -O0)
    levysde_flags(flag ${level})
    target_compile_options(${target} PRIVATE $<$<CONFIG:Release>:${flag}>)
  endif()
endfunction()

function(levysde_warnings target)
  levysde_flags(flags -Wall -Wextra -Wshadow)
  target_compile_options(${target} PRIVATE ${flags})
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # GCC 12 reports the deliberately undefined operands inside its own AVX-512 headers.
    target_compile_options(${target} PRIVATE -Wno-maybe-uninitialized -Wno-uninitialized)
  endif()
  if(LEVYSDE_WERROR)
    target_compile_options(${target} PRIVATE -Werror)
  endif()
endfunction()

if(MSVC)
  add_compile_options(/bigobj)
  add_compile_definitions(NOMINMAX)
elseif(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "Clang")
  # Eigen takes Clang for an old GCC here, and its remedy for that does not compile with AVX-512.
  add_compile_options(-U__GXX_ABI_VERSION -D__GXX_ABI_VERSION=1004)
endif()

if(LEVYSDE_SANITIZE)
  # Assertions stay on, Eigen's and the standard library's too. Higher levels compile far slower.
  set(CMAKE_CXX_FLAGS_RELEASE "-O1 -g1 -fno-omit-frame-pointer -D_GLIBCXX_ASSERTIONS")
  add_compile_options(-fsanitize=${LEVYSDE_SANITIZE} -fno-sanitize-recover=all)
  add_link_options(-fsanitize=${LEVYSDE_SANITIZE})
endif()
