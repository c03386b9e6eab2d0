include(${PROJECT_SOURCE_DIR}/cmake/Layer.cmake)

muckle_layer(muckle_program FOLDERS util io sources config keyapi keeper engine stream kme ca lab site cli
    USES muckle_core muckle_qkd PkgConfig::UV PkgConfig::SECCOMP PkgConfig::MNL PkgConfig::CURL PkgConfig::JANSSON
    PkgConfig::NFTABLES muckle_libssl muckle_llhttp Threads::Threads)
add_executable(muckle cli/main.c)
target_link_libraries(muckle PRIVATE muckle_program)
set_target_properties(muckle PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

add_custom_target(product DEPENDS muckle libmuckle libmuckle-qkd)
