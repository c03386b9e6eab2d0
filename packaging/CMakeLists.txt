include(CMakePackageConfigHelpers)

set_target_properties(libmuckle PROPERTIES EXPORT_NAME muckle)
set_target_properties(libmuckle-qkd PROPERTIES EXPORT_NAME qkd)
install(TARGETS muckle)
install(TARGETS libmuckle libmuckle-qkd EXPORT muckle-config INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/muckle TYPE INCLUDE)

set(cmake_dir ${CMAKE_INSTALL_LIBDIR}/cmake/muckle)
install(EXPORT muckle-config NAMESPACE muckle:: DESTINATION ${cmake_dir})
write_basic_package_version_file(muckle-config-version.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/muckle-config-version.cmake DESTINATION ${cmake_dir})

# Fills a template in while installing, since `cmake --install --prefix` may still change the paths that it names.
function(muckle_install_template template destination)
    get_filename_component(name ${template} NAME_WLE)
    install(CODE "
        set(PROJECT_VERSION [[${PROJECT_VERSION}]])
        cmake_path(ABSOLUTE_PATH CMAKE_INSTALL_PREFIX NORMALIZE OUTPUT_VARIABLE PREFIX)
        cmake_path(APPEND PREFIX [[${CMAKE_INSTALL_BINDIR}]] OUTPUT_VARIABLE CMAKE_INSTALL_FULL_BINDIR)
        cmake_path(APPEND PREFIX [[${CMAKE_INSTALL_LIBDIR}]] OUTPUT_VARIABLE CMAKE_INSTALL_FULL_LIBDIR)
        cmake_path(APPEND PREFIX [[${CMAKE_INSTALL_INCLUDEDIR}]] OUTPUT_VARIABLE CMAKE_INSTALL_FULL_INCLUDEDIR)
        cmake_path(APPEND PREFIX [[${destination}]] [[${name}]] OUTPUT_VARIABLE path)
        message(STATUS \"Installing: \$ENV{DESTDIR}\${path}\")
        configure_file([[${CMAKE_CURRENT_SOURCE_DIR}/${template}]] \"\$ENV{DESTDIR}\${path}\" NO_SOURCE_PERMISSIONS @ONLY)
        list(APPEND CMAKE_INSTALL_MANIFEST_FILES \"\${path}\")")
endfunction()

muckle_install_template(muckle.pc.in ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
muckle_install_template(muckle-qkd.pc.in ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
muckle_install_template(muckle.service.in lib/systemd/system)
install(FILES sysusers.conf DESTINATION lib/sysusers.d RENAME muckle.conf)
install(FILES alerts.yml DESTINATION ${CMAKE_INSTALL_DATADIR}/muckle)
install(FILES completion.bash DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions RENAME muckle)

install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs ${PROJECT_SOURCE_DIR}/examples TYPE DOC PATTERN CMakeLists.txt EXCLUDE)
install(FILES ${PROJECT_SOURCE_DIR}/LICENSE ${PROJECT_SOURCE_DIR}/CHANGELOG.md TYPE DOC)
if(MUCKLE_OPENSSL_BUNDLED)
    install(FILES ${MUCKLE_OPENSSL_USR}/share/doc/libssl-dev/copyright TYPE DOC RENAME LICENSE.openssl)
endif()
if(TARGET muckle_aws_lc)
    install(FILES ${AWS_LC_FOUND_IN}/copyright TYPE DOC RENAME LICENSE.aws-lc OPTIONAL)
endif()

# The man pages are made from the program's own --help, so it has to run here.
find_program(MUCKLE_PYTHON python3 HINTS /usr/bin)
if(MUCKLE_PYTHON AND NOT CMAKE_CROSSCOMPILING)
    set(pages muckle.1 muckle.conf.5 libmuckle.3)
    add_custom_command(OUTPUT ${pages} VERBATIM
        COMMAND ${MUCKLE_PYTHON} ${CMAKE_CURRENT_SOURCE_DIR}/man_pages.py $<TARGET_FILE:muckle> ${PROJECT_SOURCE_DIR} .
        DEPENDS muckle man_pages.py ${PROJECT_SOURCE_DIR}/docs/configuration.md ${PROJECT_SOURCE_DIR}/docs/library.md)
    add_custom_target(man_pages ALL DEPENDS ${pages})
    foreach(page ${pages})
        string(REGEX MATCH ".$" section ${page})
        install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${page} DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
    endforeach()
else()
    install(CODE "message(WARNING \"No man pages are installed: making them takes python3 and a native build.\")")
endif()
