// Stands in for a bug in the monitor, into which the tests of its sandbox preload it. It makes $CALL
// on any thread that runs a vCPU, or else on any that waits for a kick, as $ROLE says.
// With the role `disk`, `fdatasync` fails instead, for as long as the file $SWITCH starts with 1.
// While it starts with 2 a write finds the disk full, with 3 a write of a `z` waits,
// with 4 the host's clock is a day ahead, and with 5 KVM_RUN gives EAGAIN.
// With the role `host`, the files below the folder $SETTINGS stand in for the host's own.

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

// The file is mapped at the start, since a confined thread could not open it.
static const volatile char *disk_switch = "0";

static void misbehave(const char *role) {
    const char *call = getenv("CALL"), *path = getenv("TRACE");
    if (strcmp(role, getenv("ROLE")) || gettid() == getpid()) return;
    if (!strcmp(call, "mkdir")) mkdir(path, 0700);
    if (!strcmp(call, "openat")) close(open(path, O_CREAT | O_WRONLY, 0600));
    if (!strcmp(call, "mmap")) mmap(0, 1, PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (!strcmp(call, "ioctl")) syscall(SYS_ioctl, -1, 0xae01, 0);
}

int ioctl(int fd, unsigned long request, void *argument) {
    if (request == 0xae80) misbehave("vcpu");
    if (request == 0xae80 && *disk_switch == '5') return errno = EAGAIN, -1;
    return syscall(SYS_ioctl, fd, request, argument);
}

ssize_t read(int fd, void *bytes, size_t len) {
    if (len == 8) misbehave("device");
    return syscall(SYS_read, fd, bytes, len);
}

__attribute__((constructor)) static void map_switch(void) {
    if (strcmp("disk", getenv("ROLE"))) return;
    disk_switch = mmap(0, 1, PROT_READ, MAP_SHARED, open(getenv("SWITCH"), O_RDONLY), 0);
}

int fdatasync(int fd) {
    if (*disk_switch != '1') return syscall(SYS_fdatasync, fd);
    errno = EIO;
    return -1;
}

ssize_t pwritev2(int fd, const struct iovec *vectors, int count, off_t offset, int flags) {
    while (*disk_switch == '3' && *(char *)vectors->iov_base == 'z') usleep(1000);
    if (*disk_switch != '2') return syscall(SYS_pwritev2, fd, vectors, count, offset, 0, flags);
    errno = ENOSPC;
    return -1;
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_REALTIME && *disk_switch == '4') time->tv_sec += 24 * 60 * 60;
    return result;
}

int open64(const char *path, int flags, ...) {
    __builtin_va_list rest;
    __builtin_va_start(rest, flags);
    int mode = __builtin_va_arg(rest, int);
    __builtin_va_end(rest);
    char other[4096];
    if (!strcmp("host", getenv("ROLE")) && *path == '/') {
        snprintf(other, sizeof other, "%s%s", getenv("SETTINGS"), path);
        struct stat status;
        if (!stat(other, &status) && S_ISREG(status.st_mode)) path = other;
    }
    return syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}
