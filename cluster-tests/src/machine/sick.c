/* Loaded into one process with LD_PRELOAD, to make its disk sick and its name server silent. See sick.rs. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <netdb.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

enum { WORKS, HANGS, FAILS };

/* The test writes this file while the process runs. */
struct orders {
    volatile uint32_t syncs, writes, sync_delay_ms;
    /* Only this directory and what is in it are affected: not the node's log, whose name begins the same. */
    char prefix[PATH_MAX];
};

static struct orders *orders;

__attribute__((constructor)) static void map_orders(void) {
    const char *path = getenv("SICK_DISK_ORDERS");
    if (!path) return;
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    orders = mmap(NULL, sizeof *orders, PROT_READ, MAP_SHARED, fd, 0);
    if (orders == MAP_FAILED) abort();
    close(fd);
}

static int is_affected(int fd) {
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    size_t length = strlen(orders->prefix);
    if (readlink(link, path, sizeof path - 1) < 0 || strncmp(path, orders->prefix, length)) return 0;
    return path[length] == '/' || path[length] == '\0';
}

/* Waits as ordered, and returns whether the call may go ahead. */
static int admit(int fd, int is_sync) {
    if (!orders) return 1;
    const volatile uint32_t *mode = is_sync ? &orders->syncs : &orders->writes;
    uint32_t delay_ms = is_sync ? orders->sync_delay_ms : 0;
    if ((*mode == WORKS && !delay_ms) || !is_affected(fd)) return 1;
    usleep(delay_ms * 1000);
    while (*mode == HANGS) usleep(10000);
    if (*mode != FAILS) return 1;
    errno = EIO;
    return 0;
}

#define WRAP(result, name, is_sync, parameters, arguments)  \
    result name parameters {                                \
        static result(*next) parameters;                    \
        if (!next) next = dlsym(RTLD_NEXT, #name);          \
        return admit(fd, is_sync) ? next arguments : -1;    \
    }

WRAP(int, fsync, 1, (int fd), (fd))
WRAP(int, fdatasync, 1, (int fd), (fd))
WRAP(int, sync_file_range, 1, (int fd, off64_t at, off64_t size, unsigned flags), (fd, at, size, flags))
WRAP(ssize_t, write, 0, (int fd, const void *bytes, size_t size), (fd, bytes, size))
WRAP(ssize_t, writev, 0, (int fd, const struct iovec *parts, int count), (fd, parts, count))
WRAP(ssize_t, pwrite64, 0, (int fd, const void *bytes, size_t size, off64_t at), (fd, bytes, size, at))

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    while (name && !strcmp(name, "silent.invalid")) pause();
    __typeof__(getaddrinfo) *next = dlsym(RTLD_NEXT, "getaddrinfo");
    return next(name, service, hints, found);
}
