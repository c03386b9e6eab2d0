# The libraries from the system. Each is taken from the release in Debian 12, the oldest that we test, or near it.
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)

# Defines PkgConfig::NAME. A further argument is a module that goes with it.
macro(muckle_need name module oldest)
    pkg_check_modules(${name} QUIET IMPORTED_TARGET ${module}>=${oldest} ${ARGN})
    if(NOT ${name}_FOUND)
        execute_process(COMMAND ${PKG_CONFIG_EXECUTABLE} --modversion ${module}
            OUTPUT_VARIABLE found OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
        if(NOT found)
            set(found none)
        endif()
        message(FATAL_ERROR "Muckle needs ${module} ${oldest} or later, with headers, and found ${found}.")
    endif()
endmacro()

muckle_need(CURL libcurl 7.87)
muckle_need(JANSSON jansson 2.14)
muckle_need(GNUTLS gnutls 3.7)
muckle_need(UV libuv 1.44)
muckle_need(SECCOMP libseccomp 2.5.4)
muckle_need(MNL libmnl 1.0.4)
muckle_need(NFTABLES libnftables 1.0.6)
include(${CMAKE_CURRENT_LIST_DIR}/Llhttp.cmake)

# No header tells which TLS library libcurl has, so ask it as the client does when it runs.
if(NOT CMAKE_CROSSCOMPILING)
    configure_file(${CMAKE_CURRENT_LIST_DIR}/check_libcurl.c.in CMakeFiles/check_libcurl.c COPYONLY)
    try_run(curl_status curl_built ${PROJECT_BINARY_DIR}/CMakeFiles/libcurl
        SOURCES ${PROJECT_BINARY_DIR}/CMakeFiles/check_libcurl.c ${PROJECT_SOURCE_DIR}/lib/qkd/libcurl.c
        CMAKE_FLAGS "-DINCLUDE_DIRECTORIES=${PROJECT_SOURCE_DIR}/include;${PROJECT_SOURCE_DIR}/lib"
        LINK_LIBRARIES PkgConfig::CURL COMPILE_OUTPUT_VARIABLE curl_log RUN_OUTPUT_VARIABLE curl_fault)
    if(NOT curl_built)
        message(FATAL_ERROR "A program that calls libcurl does not build:\n${curl_log}")
    elseif(NOT curl_status EQUAL 0)
        message(FATAL_ERROR "Muckle cannot use the libcurl here: ${curl_fault}. On Debian that is libcurl4-openssl-dev.")
    endif()
endif()
