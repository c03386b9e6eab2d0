# With MUCKLE_CRYPTO=aws-lc, defines muckle_aws_lc: lib/aws_lc/sealed.c and what it needs of AWS-LC, as one object that
# shows our names alone. So any static copy will do, with or without a prefix, beside OpenSSL and its equal names.
set(MUCKLE_CRYPTO openssl CACHE STRING "Whose ML-KEM, X25519, and verification of ML-DSA and Ed25519: openssl or aws-lc")
set(AWS_LC_ROOT "" CACHE PATH "Where AWS-LC is installed")
if(NOT MUCKLE_CRYPTO MATCHES "^(openssl|aws-lc)$")
    message(FATAL_ERROR "'${MUCKLE_CRYPTO}' is no crypto library that Muckle knows; choose openssl or aws-lc")
endif()
if(MUCKLE_CRYPTO STREQUAL openssl)
    return()
endif()

if(AWS_LC_ROOT)
    set(roots "${AWS_LC_ROOT}")
elseif(NOT "$ENV{AWS_LC_ROOT}" STREQUAL "")
    set(roots "$ENV{AWS_LC_ROOT}")
else()
    set(roots /usr/local /usr "${MUCKLE_DEPS}/aws-lc")
endif()
foreach(root ${roots})
    find_path(AWS_LC_INCLUDE openssl/is_awslc.h PATHS "${root}/include/aws-lc" "${root}/include" NO_DEFAULT_PATH NO_CACHE)
    if(AWS_LC_INCLUDE)
        set(AWS_LC_FOUND_IN "${root}")
        break()
    endif()
endforeach()
if(NOT AWS_LC_INCLUDE)
    list(JOIN roots " or " where)
    message(FATAL_ERROR "Found no AWS-LC in ${where}: there is no include/openssl/is_awslc.h. Set AWS_LC_ROOT to where "
        "it is installed, or on Debian leave that unset and run make CRYPTO=aws-lc, which builds it.")
endif()
foreach(part crypto ssl)
    find_library(AWS_LC_${part} NAMES lib${part}-awslc.a lib${part}.a PATHS "${AWS_LC_FOUND_IN}"
        PATH_SUFFIXES lib64 lib/${CMAKE_LIBRARY_ARCHITECTURE} lib NO_DEFAULT_PATH NO_CACHE)
endforeach()
if(NOT AWS_LC_crypto)
    message(FATAL_ERROR "The AWS-LC in ${AWS_LC_FOUND_IN} has no static libcrypto.a, and a shared one would clash with "
        "OpenSSL. Build it with -DBUILD_SHARED_LIBS=OFF -DCMAKE_POSITION_INDEPENDENT_CODE=ON.")
endif()
file(STRINGS "${AWS_LC_INCLUDE}/openssl/evp.h" has_ml_dsa REGEX EVP_PKEY_pqdsa_new_raw_public_key)
if(NOT has_ml_dsa)
    message(FATAL_ERROR "The AWS-LC in ${AWS_LC_FOUND_IN} has no ML-DSA; install a later one.")
endif()

add_library(muckle_aws_lc_object OBJECT lib/aws_lc/sealed.c)
target_include_directories(muckle_aws_lc_object PRIVATE include lib)
target_include_directories(muckle_aws_lc_object SYSTEM PRIVATE "${AWS_LC_INCLUDE}")
# An object for link-time optimisation could not be sealed.
target_compile_options(muckle_aws_lc_object PRIVATE -Wconversion -Wmissing-prototypes -fno-lto)
set(sealed "${PROJECT_BINARY_DIR}/aws_lc_sealed.o")
add_custom_command(OUTPUT "${sealed}"
    COMMAND ${CMAKE_LINKER} -r -d -o "${sealed}.open" $<TARGET_OBJECTS:muckle_aws_lc_object> "${AWS_LC_crypto}"
    COMMAND ${CMAKE_OBJCOPY} --wildcard --keep-global-symbol=muckle_aws_lc_* "${sealed}.open" "${sealed}"
    DEPENDS muckle_aws_lc_object $<TARGET_OBJECTS:muckle_aws_lc_object> "${AWS_LC_crypto}" VERBATIM)
add_library(muckle_aws_lc STATIC "${sealed}")
set_target_properties(muckle_aws_lc PROPERTIES LINKER_LANGUAGE C)
target_compile_definitions(muckle_aws_lc INTERFACE MUCKLE_AWS_LC)
target_link_libraries(muckle_aws_lc INTERFACE Threads::Threads)
target_link_options(muckle_aws_lc INTERFACE LINKER:--gc-sections)
