# Defines muckle_libcrypto and muckle_libssl: OpenSSL 3.5 or later from the system or OPENSSL_ROOT_DIR, or else the
# static one that scripts/setup.sh unpacked under MUCKLE_DEPS.
set(MUCKLE_DEPS "" CACHE PATH "Folder that scripts/setup.sh unpacked Debian 13 packages into")
set(MUCKLE_OPENSSL_USR "${MUCKLE_DEPS}/openssl/usr")

add_library(muckle_libcrypto INTERFACE)
add_library(muckle_libssl INTERFACE)
if(MUCKLE_DEPS AND EXISTS "${MUCKLE_OPENSSL_USR}" AND NOT OPENSSL_ROOT_DIR AND NOT DEFINED ENV{OPENSSL_ROOT_DIR})
    set(MUCKLE_OPENSSL_BUNDLED ON)
    set(MUCKLE_OPENSSL_LIBS "${MUCKLE_OPENSSL_USR}/lib/${CMAKE_LIBRARY_ARCHITECTURE}")
    add_library(muckle_glibc_shim STATIC cmake/glibc_shim.c)
    target_include_directories(muckle_libcrypto SYSTEM INTERFACE
        "${MUCKLE_OPENSSL_USR}/include" "${MUCKLE_OPENSSL_USR}/include/${CMAKE_LIBRARY_ARCHITECTURE}")
    target_compile_definitions(muckle_libcrypto INTERFACE MUCKLE_OPENSSL_BUNDLED)
    target_link_libraries(muckle_libcrypto INTERFACE "${MUCKLE_OPENSSL_LIBS}/libcrypto.a" muckle_glibc_shim z zstd)
    # Imported, so that CMake knows to put libcrypto.a after it.
    add_library(muckle_static_libssl STATIC IMPORTED)
    set_target_properties(muckle_static_libssl PROPERTIES
        IMPORTED_LOCATION "${MUCKLE_OPENSSL_LIBS}/libssl.a" INTERFACE_LINK_LIBRARIES muckle_libcrypto)
    target_link_libraries(muckle_libssl INTERFACE muckle_static_libssl)
    # Hidden, so that the system's libcurl keeps calling its own OpenSSL.
    target_link_options(muckle_libcrypto INTERFACE "LINKER:--exclude-libs,libcrypto.a:libssl.a:libmuckle_glibc_shim.a")
else()
    find_package(OpenSSL 3.5 COMPONENTS Crypto SSL)
    if(NOT OpenSSL_FOUND)
        message(FATAL_ERROR "Muckle needs OpenSSL 3.5 or later, for ML-KEM and ML-DSA. Set OPENSSL_ROOT_DIR to one, "
            "or on Debian 12 run make, which unpacks Debian 13's into the build folder.")
    endif()
    target_link_libraries(muckle_libcrypto INTERFACE OpenSSL::Crypto)
    target_link_libraries(muckle_libssl INTERFACE OpenSSL::SSL muckle_libcrypto)
endif()
