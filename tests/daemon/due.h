#ifndef TESTS_DUE_H
#define TESTS_DUE_H

#include <uv.h>

/* Runs all that is due now. In a newer libuv, a timer that another timer starts waits for the loop's next turn. */
static inline void run_due(uv_loop_t *loop)
{
    while (uv_run(loop, UV_RUN_NOWAIT) != 0 && uv_backend_timeout(loop) == 0)
        continue;
}

#endif
