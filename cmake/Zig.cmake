# A toolchain for other platforms. The ziglang package carries Clang, with their headers and
# libraries. Give LEVYSDE_TARGET, such as x86_64-windows-gnu, aarch64-linux-gnu or aarch64-macos.

list(APPEND CMAKE_TRY_COMPILE_PLATFORM_VARIABLES LEVYSDE_TARGET)
string(REGEX MATCH "^[^-]+" CMAKE_SYSTEM_PROCESSOR ${LEVYSDE_TARGET})
if(LEVYSDE_TARGET MATCHES windows)
  set(CMAKE_SYSTEM_NAME Windows)
elseif(LEVYSDE_TARGET MATCHES macos)
  set(CMAKE_SYSTEM_NAME Darwin)
else()
  set(CMAKE_SYSTEM_NAME Linux)
endif()

find_program(ZIG python-zig REQUIRED)
set(CMAKE_CXX_COMPILER ${ZIG} c++ -target ${LEVYSDE_TARGET})
set(CMAKE_CXX_FLAGS_INIT "-g0 -fno-sanitize=undefined")  # Zig sanitizes unoptimised code unasked
set(CMAKE_CXX_ARCHIVE_CREATE "${ZIG} ar qcs <TARGET> <OBJECTS>")
set(CMAKE_CXX_ARCHIVE_FINISH "")
set(CMAKE_LINK_DEPENDS_USE_LINKER OFF)
