add_compile_options(-Wconversion)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

add_executable(bench_stages contender.c stages.c)
target_link_libraries(bench_stages PRIVATE muckle_program)
string(REPLACE - _ library ${MUCKLE_CRYPTO})
add_executable(bench_operations contender.c operations.c operations_${library}.c)
target_link_libraries(bench_operations PRIVATE muckle_program)

# The TLS of the build's own library.
add_executable(bench_tls contender.c tls.c ${PROJECT_SOURCE_DIR}/src/lab/measure/meter.c)
target_include_directories(bench_tls PRIVATE ${PROJECT_SOURCE_DIR}/src)
if(TARGET muckle_aws_lc AND AWS_LC_ssl)
    target_include_directories(bench_tls SYSTEM PRIVATE "${AWS_LC_INCLUDE}")
    target_link_libraries(bench_tls PRIVATE "${AWS_LC_ssl}" "${AWS_LC_crypto}" stdc++ Threads::Threads)
else()
    target_link_libraries(bench_tls PRIVATE muckle_libssl)
endif()

add_executable(bench_connections connections.c)
target_link_libraries(bench_connections PRIVATE Threads::Threads)

add_executable(bench_spokes spokes.c)
target_link_libraries(bench_spokes PRIVATE muckle_program)
target_link_options(bench_spokes PRIVATE -Wl,--wrap=connect)

add_custom_target(benchmarks DEPENDS muckle bench_stages bench_operations bench_tls bench_connections bench_kems
    bench_spokes)
