#include "tools/stat/reader.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tools/show.h"

#define NOT_RUNNING "objcached is not running"

/* Always false. */
static bool fail(struct reader *reader, const char *what, const char *why)
{
    reader->fault.length = 0;
    buffer_printf(&reader->fault, "%s: ", what);
    show_name(&reader->fault, text_of(reader->run_dir));
    buffer_printf(&reader->fault, "/" COUNTERS_FILE "%s%s", *why == ' ' ? "" : ": ", why);
    return false;
}

static bool fail_to_read(struct reader *reader)
{
    if (errno == ENOENT)
        return fail(reader, NOT_RUNNING, " does not exist (is --run-dir right?)");
    return fail(reader, "cannot read the counters", strerror(errno));
}

static bool take(struct reader *reader, const struct counters *counters, size_t size)
{
    static struct sample earlier;
    if (counters->magic == 0)
        return fail(reader, "objcached is starting", " is not filled in yet");
    if (counters->magic != COUNTERS_MAGIC || counters->layout != counters_layout() ||
        size < counters_size(counters->worker_count))
        return fail(reader, "objcached is of another version",
                    " has an unknown layout; restart the daemon, or use its own objcache-stat");
    earlier = reader->total;
    clock_tick();
    sample_take(&reader->total, counters, clock_now());
    reader->recent = reader->total;
    reader->restarted = !sample_subtract(&reader->recent, &earlier) && earlier.pid != 0;
    return true;
}

static bool map_and_take(struct reader *reader, int fd)
{
    struct stat status;
    if (fstat(fd, &status) != 0)
        return fail_to_read(reader);
    if (!counters_are_live(fd))
        return fail(reader, NOT_RUNNING, " was left by one that has ended");
    size_t size = (size_t)status.st_size;
    if (size < sizeof(struct counters))
        return fail(reader, "objcached is starting, or is of another version", " is too short");
    void *counters = mmap(NULL, size, PROT_READ, MAP_SHARED, fd, 0);
    if (counters == MAP_FAILED)
        return fail_to_read(reader);
    bool taken = take(reader, counters, size);
    munmap(counters, size);
    return taken;
}

bool reader_sample(struct reader *reader)
{
    struct buffer path = {0};
    buffer_printf(&path, "%s/" COUNTERS_FILE, reader->run_dir);
    int fd = open(buffer_string(&path), O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    bool taken = fd >= 0 ? map_and_take(reader, fd) : fail_to_read(reader);
    if (fd >= 0)
        close(fd);
    buffer_free(&path);
    return taken;
}
