# Installs the C++ library for find_package(levysde), with a target levysde::<name> for each
# instruction set. Wheels leave this component out.

include(CMakePackageConfigHelpers)

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/levysde)
list(TRANSFORM LEVYSDE_ISAS PREPEND levysde_ OUTPUT_VARIABLE libraries)
list(TRANSFORM LEVYSDE_ISAS PREPEND levysde_kernels_ OUTPUT_VARIABLE kernels)

install(TARGETS levysde_headers levysde_core ${kernels} ${libraries} EXPORT levysde COMPONENT cpp
  INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY cpp/include/ DESTINATION ${CMAKE_INSTALL_INCLUDEDIR} COMPONENT cpp)
install(EXPORT levysde NAMESPACE levysde:: FILE levysdeTargets.cmake
  DESTINATION ${package_dir} COMPONENT cpp)

configure_file(cmake/levysdeConfig.cmake.in levysdeConfig.cmake @ONLY)
write_basic_package_version_file(levysdeConfigVersion.cmake COMPATIBILITY SameMinorVersion)
install(FILES
  ${PROJECT_BINARY_DIR}/levysdeConfig.cmake ${PROJECT_BINARY_DIR}/levysdeConfigVersion.cmake
  DESTINATION ${package_dir} COMPONENT cpp)
