/* One read from a cache file into memory of its own, with a deadline.
 *
 * The kernel cannot be made to give up a read that hangs. Such a read is left behind with its
 * memory and its file, and its directory starts no more reads of the device until it has ended. So
 * a disk that hangs holds only what was under way when it began to. */
#pragma once

#include "daemon/store/file_ref.h"
#include "io/ring.h"
#include "io/timer.h"

#define DISK_READ_PARTS 2
/* A longer read from the device needs disk_read_has_thread(). */
#define DISK_READ_SHORT (68 * KIB)

enum disk_read_way {
    DISK_READ_RESIDENT, /* the caller has just found the pages in memory */
    DISK_READ_TRY,      /* they probably are; or else as DISK_READ_DEVICE */
    DISK_READ_DEVICE,
    DISK_READ_THREAD, /* from the device, on a kernel thread */
    DISK_READ_DIRECT, /* the first part past the page cache; file_ref_direct_fd() is open */
};

struct disk_read_part {
    uint32_t offset, length; /* in the file; an unused part has no length */
    uint32_t received;
    char *data;
    struct disk_read *read;
    struct ring_op op;
};

struct disk_read {
    /* For the owner to read in `done`. */
    int error; /* an errno, which is ETIMEDOUT if the disk hangs */
    enum disk_read_way way;
    struct disk_read_part parts[DISK_READ_PARTS];

    void (*done)(void *owner); /* NULL once it has been freed */
    void *owner;
    file_handle handle;
    struct file_ref file;
    size_t size;
    bool is_late, may_take_thread;
    micros started;
    struct timer deadline;
    struct task task;
    char memory[];
};

/* Whether a large read in this directory would stay within the worker's threads and memory. */
bool disk_read_has_thread(unsigned dir);
bool disk_read_has_memory(uint32_t size);

/* `file` is open, and `parts` have their offsets and lengths. `done` runs once and later, unless
 * disk_read_ended_at_once(). */
struct disk_read *disk_read_start(const struct file_ref *file, file_handle handle,
                                  const struct disk_read_part parts[DISK_READ_PARTS],
                                  enum disk_read_way way, void (*done)(void *owner), void *owner);

/* A try that fails goes on as DISK_READ_DEVICE. */
static inline bool disk_read_ended_at_once(const struct disk_read *read)
{
    return read->way == DISK_READ_TRY;
}

/* In or after `done`, or if it ended at once. */
void disk_read_free(struct disk_read *read);
