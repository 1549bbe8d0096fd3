#include "io/testing.h"

#ifdef OBJCACHED_TESTING

#include <fcntl.h>
#include <liburing.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static int directory = -1;
static const volatile int64_t *clock_offset;

__attribute__((constructor)) static void open_directory(void)
{
    const char *path = getenv("OBJCACHED_TEST_DIR");
    if (!path)
        return;
    directory = open(path, O_PATH | O_CLOEXEC);
    int fd = openat(directory, "clock", O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return;
    void *mapping = mmap(NULL, sizeof *clock_offset, PROT_READ, MAP_SHARED, fd, 0);
    assert(mapping != MAP_FAILED);
    clock_offset = mapping;
    close(fd);
}

int64_t testing_clock_offset(void)
{
    return clock_offset ? *clock_offset : 0;
}

static bool exists(const char *action, const char *name, bool take)
{
    char file[NAME_MAX];
    snprintf(file, sizeof file, "%s.%s", action, name);
    return directory >= 0 && faccessat(directory, file, F_OK, 0) == 0 &&
           (!take || unlinkat(directory, file, 0) == 0);
}

void testing_fail_point(const char *name)
{
    if (exists("kill", name, true))
        raise(SIGKILL);
    if (exists("hang", name, true))
        raise(SIGSTOP);
}

bool testing_flag(const char *name)
{
    return exists("flag", name, false);
}

void testing_stall(const char *flag, struct io_uring_sqe *entry, int seconds)
{
    static struct __kernel_timespec wait;
    if (!testing_flag(flag))
        return;
    wait.tv_sec = seconds;
    io_uring_prep_timeout(entry, &wait, 0, 0);
}

#endif
