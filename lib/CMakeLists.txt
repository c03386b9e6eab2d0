include(${PROJECT_SOURCE_DIR}/cmake/Layer.cmake)

# The number in the SONAME. It changes only if a program built against an earlier release could not run.
set(abi 1)

# A shared library that exports what its public header marks, and nothing else.
function(muckle_shared name layer)
    add_library(lib${name} SHARED $<TARGET_OBJECTS:${layer}_objects>)
    target_link_libraries(lib${name} PRIVATE ${layer})
    target_link_options(lib${name} PRIVATE LINKER:--as-needed,--gc-sections)
    target_include_directories(lib${name} INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
    set_target_properties(lib${name} PROPERTIES OUTPUT_NAME ${name} VERSION ${abi}.${PROJECT_VERSION}
        SOVERSION ${abi} LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
endfunction()

muckle_layer(muckle_base FOLDERS base)
muckle_layer(muckle_core FOLDERS crypto pki protocol USES muckle_base muckle_libcrypto $<TARGET_NAME_IF_EXISTS:muckle_aws_lc> Threads::Threads)
muckle_shared(muckle muckle_core)
if(TARGET muckle_aws_lc)
    target_sources(muckle_core_objects PRIVATE aws_lc/ops.c)
    # AWS-LC frees a thread's errors when the thread ends, so the library must stay loaded.
    target_link_options(libmuckle PRIVATE LINKER:-z,nodelete)
endif()
muckle_layer(muckle_qkd FOLDERS qkd USES muckle_base PkgConfig::CURL PkgConfig::JANSSON PkgConfig::GNUTLS Threads::Threads)
muckle_shared(muckle-qkd muckle_qkd)
# Jansson keeps a pointer to our function that wipes, so the library must stay loaded.
target_link_options(libmuckle-qkd PRIVATE LINKER:-z,nodelete)
