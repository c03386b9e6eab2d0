pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)
# Debian's pytest belongs to Debian's Python, which need not be first on PATH.
find_program(MUCKLE_PYTHON python3 HINTS /usr/bin REQUIRED)

if(DEFINED ENV{MUCKLE_VECTORS})
    set(vectors "$ENV{MUCKLE_VECTORS}")
else()
    set(vectors "../shared")
endif()
get_filename_component(vectors "${vectors}" ABSOLUTE BASE_DIR ${PROJECT_SOURCE_DIR})
set(MUCKLE_TEST_ENVIRONMENT MUCKLE_VECTORS=${vectors} MUCKLE_SOURCE=${PROJECT_SOURCE_DIR}
    MUCKLE_BUILD=${PROJECT_BINARY_DIR} MUCKLE_DEPS=${MUCKLE_DEPS} MUCKLE_SANITIZE=${MUCKLE_SANITIZE}
    MUCKLE_CRYPTO=${MUCKLE_CRYPTO} PYTHONDONTWRITEBYTECODE=1)

file(GLOB support CONFIGURE_DEPENDS support/*.c)
add_library(test_support STATIC ${support})
target_include_directories(test_support PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(test_support PUBLIC muckle_core PkgConfig::CMOCKA PkgConfig::JANSSON)

# A test whose name holds "vectors" reads the outside vectors, and one with "_long_" is for `make test-long`, as are
# a few others that take much CPU time.
# Any test may exit with 77 to show as skipped.
function(muckle_add_test name)
    add_test(NAME ${name} COMMAND ${ARGN})
    set_tests_properties(${name} PROPERTIES ENVIRONMENT "${MUCKLE_TEST_ENVIRONMENT}" SKIP_RETURN_CODE 77 TIMEOUT 1800)
    # The slowest start first, so that none runs alone at the end.
    if(name MATCHES "every_byte|_stream$|_crashes$|_daemon(_forward|_stress|_upkeep|_stalls)?$|_pki(_outside)?$|_continuity$")
        set_tests_properties(${name} PROPERTIES COST 100)
    endif()
    if(name MATCHES vectors)
        set_tests_properties(${name} PROPERTIES LABELS vectors)
    elseif(name MATCHES "_long_|every_byte|^program_(hub|benchmarks|pki_judges|pki_bouncy_castle)$")
        set_tests_properties(${name} PROPERTIES LABELS long)
    endif()
endfunction()

# Makes FOLDER/test_NAME.c the cmocka test FOLDER_NAME, linked with the libraries that follow.
function(muckle_unit_tests folder)
    file(GLOB sources CONFIGURE_DEPENDS ${folder}/test_*.c)
    foreach(source ${sources})
        get_filename_component(stem ${source} NAME_WE)
        string(REGEX REPLACE "^test" ${folder} name ${stem})
        add_executable(${name} ${source})
        target_link_libraries(${name} PRIVATE test_support ${ARGN})
        muckle_add_test(${name} ${name})
    endforeach()
endfunction()

muckle_unit_tests(crypto)
add_library(pki_fixture STATIC pki/fixture.c)
target_link_libraries(pki_fixture PUBLIC test_support)
muckle_unit_tests(pki pki_fixture)
add_executable(bench_chain ${PROJECT_SOURCE_DIR}/bench/chain.c)
target_link_libraries(bench_chain PRIVATE muckle_core)
set_target_properties(bench_chain PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
muckle_unit_tests(protocol)
muckle_unit_tests(security Threads::Threads)
muckle_unit_tests(qkd muckle_program)
muckle_unit_tests(util muckle_program)
muckle_unit_tests(daemon muckle_program)
add_subdirectory(kem)
muckle_unit_tests(kem kem_sets Threads::Threads)

# Preloaded into the program by the tests that kill it, slow its disk or move its clock.
add_library(shim MODULE program/shim.c program/shim_hostile.c program/shim_system.c)
target_compile_options(shim PRIVATE -fno-sanitize=all -fvisibility=default)
target_link_options(shim PRIVATE -fno-sanitize=all)
target_link_libraries(shim PRIVATE ${CMAKE_DL_LIBS})

if(MUCKLE_SANITIZE MATCHES thread)
    target_sources(muckle PRIVATE program/late_names.c program/visible_close.c)
endif()

file(GLOB scripts CONFIGURE_DEPENDS program/test_*.py)
foreach(script ${scripts})
    get_filename_component(stem ${script} NAME_WE)
    string(REGEX REPLACE "^test" program name ${stem})
    muckle_add_test(${name} ${MUCKLE_PYTHON} -m pytest -q -rs -p no:cacheprovider ${script})
endforeach()
