# Linked with the shared libraries, so that they can use nothing but the public interface.
foreach(name client server)
    add_executable(example_${name} ${name}.c)
    target_compile_options(example_${name} PRIVATE -Wconversion)
    target_link_libraries(example_${name} PRIVATE libmuckle libmuckle-qkd)
    set_target_properties(example_${name} PROPERTIES OUTPUT_NAME ${name})
endforeach()
