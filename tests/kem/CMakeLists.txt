add_library(kem_sets STATIC sets.c)
target_include_directories(kem_sets PUBLIC .)
target_link_libraries(kem_sets PUBLIC muckle_core)

add_executable(kem_driver driver.c)
target_link_libraries(kem_driver PRIVATE kem_sets)
foreach(mode seeded vectors)
    muckle_add_test(kem_${mode}
        ${MUCKLE_PYTHON} ${CMAKE_CURRENT_SOURCE_DIR}/known_answers.py ${mode} $<TARGET_FILE:kem_driver>)
endforeach()

add_executable(bench_kems ${PROJECT_SOURCE_DIR}/bench/kems.c)
target_link_libraries(bench_kems PRIVATE kem_sets)
set_target_properties(bench_kems PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
