/* The second socket between the two processes, on which the engine borrows what it has no capability to make. */
#include <errno.h>
#include <pthread.h>

#include "io/messages.h"
#include "util/file.h"

#define PATIENCE_S 1

struct answer {
    uint32_t serial;
    int cause;
};

union rights {
    struct cmsghdr head;
    char room[CMSG_SPACE(sizeof(int))];
};

static int lender = -1;

void muckle_socket_lend(int to, const struct muckle_socket_request *request, int fd, int cause)
{
    struct answer answer = { request->serial, cause };
    union rights rights = { .room = { 0 } };
    struct msghdr message = { .msg_iov = &(struct iovec){ &answer, sizeof answer }, .msg_iovlen = 1 };

    if (fd >= 0) {
        rights.head.cmsg_len = CMSG_LEN(sizeof fd);
        rights.head.cmsg_level = SOL_SOCKET;
        rights.head.cmsg_type = SCM_RIGHTS;
        memcpy(rights.room + CMSG_LEN(0), &fd, sizeof fd);
        message.msg_control = &rights;
        message.msg_controllen = sizeof rights;
    }
    sendmsg(to, &message, MSG_NOSIGNAL | MSG_DONTWAIT);
}

/* An answer to an earlier request has come too late. */
static int await_answer(uint32_t serial)
{
    for (;;) {
        struct answer answer;
        union rights rights;
        struct msghdr message = { .msg_iov = &(struct iovec){ &answer, sizeof answer },
                                  .msg_iovlen = 1,
                                  .msg_control = &rights,
                                  .msg_controllen = sizeof rights };
        ssize_t len = recvmsg(lender, &message, MSG_CMSG_CLOEXEC);
        int fd = -1;

        if (len < 0 && errno == EINTR)
            continue;
        if (len != sizeof answer) {
            errno = ETIMEDOUT;
            return -1;
        }
        if (CMSG_FIRSTHDR(&message) != NULL)
            memcpy(&fd, rights.room + CMSG_LEN(0), sizeof fd);
        errno = message.msg_flags & MSG_CTRUNC ? EMFILE : answer.cause;
        if (answer.serial == serial)
            return fd;
        muckle_close(&fd);
    }
}

void muckle_sockets_borrow_from(int fd)
{
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){ .tv_sec = PATIENCE_S }, sizeof(struct timeval));
    lender = fd;
}

int muckle_socket_borrow(const union muckle_endpoint *at, uint32_t mark)
{
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    static uint32_t serial;

    if (lender < 0)
        return -1;
    pthread_mutex_lock(&mutex);
    const struct muckle_socket_request request = { ++serial, mark, *at };
    int fd = send(lender, &request, sizeof request, MSG_NOSIGNAL | MSG_DONTWAIT) < 0 ? -1 : await_answer(serial);
    int cause = errno;
    pthread_mutex_unlock(&mutex);
    errno = cause;
    return fd;
}
