add_compile_options(-Wconversion)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

if(MUCKLE_OPENSSL_BUNDLED)
    set(libssl "${MUCKLE_OPENSSL_LIBS}/libssl.a")
else()
    find_package(OpenSSL 3.5 REQUIRED COMPONENTS SSL)
    set(libssl OpenSSL::SSL)
endif()

add_executable(bench_handshakes handshakes.c operations.c tls.c)
target_link_libraries(bench_handshakes PRIVATE ${libssl} muckle_program)
add_executable(bench_connections connections.c)
target_link_libraries(bench_connections PRIVATE Threads::Threads)

add_custom_target(benchmarks DEPENDS muckle bench_handshakes bench_connections bench_kems)
