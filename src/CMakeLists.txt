add_compile_options(-Wconversion -Wmissing-prototypes -Wstrict-prototypes)

# Compiles every C file below the named folders into the archive NAME, which the program and the tests link, and
# into NAME_objects for the shared libraries.
function(muckle_layer name)
    cmake_parse_arguments(ARG "" "" "FOLDERS;USES" ${ARGN})
    list(TRANSFORM ARG_FOLDERS APPEND "/*.c")
    file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${ARG_FOLDERS})
    list(FILTER sources EXCLUDE REGEX "/cli/main\\.c$")
    add_library(${name}_objects OBJECT ${sources})
    add_library(${name} STATIC $<TARGET_OBJECTS:${name}_objects>)
    foreach(target ${name} ${name}_objects)
        target_include_directories(${target} PUBLIC ${PROJECT_SOURCE_DIR}/include ${PROJECT_SOURCE_DIR}/src)
        target_link_libraries(${target} PUBLIC ${ARG_USES})
    endforeach()
endfunction()

# A shared library that exports what its public header marks, and nothing else.
function(muckle_shared name layer)
    add_library(lib${name} SHARED $<TARGET_OBJECTS:${layer}_objects>)
    target_link_libraries(lib${name} PRIVATE ${layer})
    target_link_options(lib${name} PRIVATE LINKER:--as-needed,--gc-sections)
    target_include_directories(lib${name} INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
    set_target_properties(lib${name} PROPERTIES OUTPUT_NAME ${name} VERSION ${PROJECT_VERSION}
        SOVERSION ${PROJECT_VERSION_MAJOR} LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
endfunction()

muckle_layer(muckle_base FOLDERS base)
muckle_layer(muckle_core FOLDERS crypto pki protocol USES muckle_base muckle_libcrypto)
muckle_shared(muckle muckle_core)
muckle_layer(muckle_qkd FOLDERS qkd USES muckle_base PkgConfig::CURL PkgConfig::JANSSON PkgConfig::GNUTLS Threads::Threads)
muckle_shared(muckle-qkd muckle_qkd)
# Jansson keeps a pointer to our function that wipes, so the library must stay loaded.
target_link_options(libmuckle-qkd PRIVATE LINKER:-z,nodelete)

muckle_layer(muckle_program FOLDERS util ca node kme lab bench cli
    USES muckle_core muckle_qkd PkgConfig::UV PkgConfig::CURL PkgConfig::JANSSON PkgConfig::MHD PkgConfig::INIH Threads::Threads)
add_executable(muckle cli/main.c)
target_link_libraries(muckle PRIVATE muckle_program)
set_target_properties(muckle PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

add_custom_target(product DEPENDS muckle libmuckle libmuckle-qkd)
