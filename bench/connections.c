/* Counts new connections through a tunnel on loopback, and prints their number and the seconds they took.
 *
 *     bench_connections ENTRY_PORT ECHO_PORT CALLERS MILLISECONDS
 *
 * It serves the echo that the tunnel leads to. A connection counts once a byte has gone there and back, and the echo's
 * close has come through. One that fails ends the run. */
#include <errno.h>
#include <netinet/in.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#define CALLERS_MAX 256
#define PATIENCE_SECONDS 30

static struct sockaddr_in entry;
static int listener;
static double deadline;
static atomic_long completed;

static void require(bool holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "bench_connections: %s failed: %s\n", what, errno != 0 ? strerror(errno) : "wrong answer");
        _exit(1);
    }
}

static double now(void)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static void *echo(void *unused)
{
    for (int fd; (fd = accept(listener, NULL, NULL)) >= 0; close(fd)) {
        char byte;
        require(read(fd, &byte, 1) == 1 && write(fd, &byte, 1) == 1, "the echo");
    }
    return unused;
}

static void *call(void *unused)
{
    const struct timeval patience = { .tv_sec = PATIENCE_SECONDS };

    do {
        int fd = socket(AF_INET, SOCK_STREAM, 0);
        char byte = 0;
        require(fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience) == 0 &&
                    connect(fd, (const struct sockaddr *)&entry, sizeof entry) == 0,
                "connecting");
        require(write(fd, "?", 1) == 1 && read(fd, &byte, 1) == 1 && byte == '?' && read(fd, &byte, 1) == 0, "a call");
        close(fd);
        completed++;
    } while (now() < deadline);
    return unused;
}

static long number(const char *text, long max)
{
    char *end = NULL;
    long value = strtol(text, &end, 10);

    if (*end != '\0' || value < 1 || value > max) {
        fprintf(stderr, "usage: bench_connections ENTRY_PORT ECHO_PORT CALLERS MILLISECONDS, with at most %d callers\n",
                CALLERS_MAX);
        exit(2);
    }
    return value;
}

static struct sockaddr_in loopback(const char *port)
{
    return (struct sockaddr_in){ .sin_family = AF_INET,
                                 .sin_port = htons((uint16_t)number(port, 65535)),
                                 .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
}

int main(int argc, char **argv)
{
    long callers = number(argc == 5 ? argv[3] : "", CALLERS_MAX), ms = number(argv[4], 600000);
    struct sockaddr_in served = loopback(argv[2]);
    pthread_t echoes[CALLERS_MAX], calls[CALLERS_MAX];

    entry = loopback(argv[1]);
    listener = socket(AF_INET, SOCK_STREAM, 0);
    require(listener >= 0 && setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int)) == 0 &&
                bind(listener, (const struct sockaddr *)&served, sizeof served) == 0 &&
                listen(listener, CALLERS_MAX) == 0,
            "listening");

    double start = now();
    deadline = start + (double)ms / 1e3;
    for (long i = 0; i < callers; i++)
        require(pthread_create(&echoes[i], NULL, echo, NULL) == 0 && pthread_create(&calls[i], NULL, call, NULL) == 0,
                "starting a thread");
    for (long i = 0; i < callers; i++)
        pthread_join(calls[i], NULL);
    printf("%ld %f\n", (long)completed, now() - start);

    shutdown(listener, SHUT_RDWR);
    for (long i = 0; i < callers; i++)
        pthread_join(echoes[i], NULL);
    return 0;
}
