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
        target_include_directories(${target} PUBLIC ${PROJECT_SOURCE_DIR}/include ${CMAKE_CURRENT_SOURCE_DIR})
        target_link_libraries(${target} PUBLIC ${ARG_USES})
    endforeach()
endfunction()
