/* Starts a process. uv_spawn() and posix_spawn() wait for its exec, and so for the disk that holds the program. */
#ifndef MUCKLE_IO_SPAWN_H
#define MUCKLE_IO_SPAWN_H

#include <stdbool.h>
#include <sys/types.h>

#define MUCKLE_SPAWN_STREAMS_MAX 3

/*
 * The process leads a session of its own, for us to kill and for Ctrl-C to miss. `streams` become its first `count`
 * descriptors, and `added` and `powerless` are as in muckle_child_command. If the exec fails, it puts errno into
 * `*failure`, which must be shared memory, and exits. Gives -1 and errno on failure.
 */
pid_t muckle_spawn(const char *const *argv, const char *const *added, const int *streams, int count, bool powerless,
                   int *failure);

/* For root: from now on, a powerless process runs as this user. Call it before any thread starts one. */
void muckle_spawn_powerless_as(uid_t user, gid_t group);

#endif
