# add_subdirectory() this folder and link to `msh`. It is also an ESP-IDF component and a Zephyr module.
cmake_minimum_required(VERSION 3.16)

file(GLOB MSH_SOURCES "${CMAKE_CURRENT_LIST_DIR}/src/*.c")

if(ESP_PLATFORM)
  idf_component_register(SRCS ${MSH_SOURCES} INCLUDE_DIRS src)
elseif(ZEPHYR_CURRENT_MODULE_DIR)
  zephyr_library_named(msh)
  zephyr_library_sources(${MSH_SOURCES})
  zephyr_include_directories(src)
else()
  project(msh LANGUAGES C)
  add_library(msh STATIC ${MSH_SOURCES})
  target_include_directories(msh PUBLIC src)
  target_compile_features(msh PRIVATE c_std_99)
  if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
    # With --gc-sections, the linker then leaves out the settings that a program does not name.
    target_compile_options(msh PRIVATE -ffunction-sections -fdata-sections)
    # CMake would otherwise not optimise at all, and each pixel would take nearly four times as long.
    if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES AND NOT CMAKE_C_FLAGS MATCHES "(^| )-O")
      target_compile_options(msh PRIVATE -O2)
    endif()
  endif()
endif()
