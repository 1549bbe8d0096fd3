#include "daemon/store/disk_read.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/uio.h>

#include "daemon/process/memory.h"
#include "daemon/process/process.h"
#include "daemon/store/dirs.h"
#include "io/testing.h"
#include "shm/segment.h"

/* Of a direct read's offset, length and memory. It suits every common device. */
#define DIRECT_UNIT 4096U

static unsigned threads_taken[PLACE_DIRS], late_reads[PLACE_DIRS];

/* A disk that hangs must leave some threads for the other disks. */
bool disk_read_has_thread(unsigned dir)
{
    return threads_taken[dir] < MAX(RING_DISK_THREADS * 3 / 4 / dir_count, 1);
}

bool disk_read_has_memory(uint32_t size)
{
    return memory_has_room(MEMORY_DISK, size);
}

static bool is_pending(const struct disk_read *read)
{
    return read->parts[0].op.pending || read->parts[1].op.pending;
}

static struct place place_of(const struct disk_read_part *part)
{
    return (struct place){part->read->handle, part->offset};
}

static size_t part_count(const struct disk_read *read)
{
    return read->parts[1].length ? 2 : 1;
}

void disk_read_free(struct disk_read *read)
{
    read->done = NULL;
    if (is_pending(read))
        return;
    file_ref_drop(&read->file);
    memory_give(MEMORY_DISK, read->size);
    free(read);
}

static void on_deadline(struct timer *timer)
{
    struct disk_read *read = CONTAINER_OF(timer, struct disk_read, deadline);
    read->is_late = true;
    read->error = ETIMEDOUT;
    late_reads[place_dir(read->handle)]++;
    counters_add(COUNTER_READ_TIMEOUTS, 1);
    dirs_take_offline(place_dir(read->handle), "read", ETIMEDOUT);
    read->done(read->owner);
}

static void on_refused(struct task *task)
{
    struct disk_read *read = CONTAINER_OF(task, struct disk_read, task);
    read->error = ETIMEDOUT;
    read->done(read->owner);
}

static void on_part(struct ring_op *op, int result);

static bool is_direct(const struct disk_read_part *part)
{
    return part->read->way == DISK_READ_DIRECT && part == part->read->parts;
}

static bool loads_pages(const struct disk_read_part *part)
{
    return part->read->way >= DISK_READ_DEVICE && !is_direct(part);
}

/* The bytes that are read before those that were asked for. */
static uint32_t lead_of(const struct disk_read_part *part)
{
    return is_direct(part) ? part->offset % DIRECT_UNIT : 0;
}

static uint32_t direct_length(const struct disk_read_part *part)
{
    return roundup(part->offset % DIRECT_UNIT + part->length, DIRECT_UNIT);
}

static void submit_part(struct disk_read *read, struct disk_read_part *part)
{
    if (loads_pages(part))
        checked_begin_io(segment.checked, place_of(part), part->length);
    int fd = is_direct(part) ? file_ref_direct_fd(&read->file) : file_ref_fd(&read->file);
    struct io_uring_sqe *entry = ring_prepare(&part->op, on_part);
    io_uring_prep_read(entry, fd, part->data - lead_of(part),
                       is_direct(part) ? direct_length(part) : part->length,
                       part->offset - lead_of(part));
    if (!is_direct(part) && file_ref_may_be_locked(&read->file))
        entry->flags |= IOSQE_ASYNC; /* or else the loop itself would wait for the lock */
    if (read->way != DISK_READ_RESIDENT)
        testing_stall("read_hang", entry, 2);
    if (read->way == DISK_READ_THREAD && part == read->parts)
        entry->flags |= IOSQE_ASYNC; /* or else the loop itself would find the pages and copy */
    if (read->may_take_thread && part == read->parts)
        testing_stall("load_hang", entry, 3600);
}

static void submit(struct disk_read *read)
{
    unsigned dir = place_dir(read->handle);
    if (read->way >= DISK_READ_DEVICE && late_reads[dir]) {
        ring_defer(&read->task, on_refused);
        return;
    }
    read->error = 0;
    read->started = clock_now();
    /* The kernel gives a direct read to a thread when the device's queue is full. */
    read->may_take_thread =
        read->way == DISK_READ_THREAD ||
        (read->way == DISK_READ_DIRECT && read->parts[0].length > DISK_READ_SHORT);
    threads_taken[dir] += read->may_take_thread;
    timer_start(&read->deadline, process.settings->cache.read_timeout, on_deadline);
    for (size_t i = 0; i < part_count(read); i++)
        submit_part(read, &read->parts[i]);
}

static void count_device_read(const struct disk_read *read)
{
    tally *values = segment.counters->shards[place_dir(read->handle)].values;
    if (read->way == DISK_READ_DIRECT)
        counters_add(COUNTER_BYTES_READ_DIRECT, read->parts[0].received);
    values[SHARD_READS]++;
    values[SHARD_READ_TIME] += (uint64_t)(clock_now() - read->started);
}

static void on_parts_ended(struct disk_read *read)
{
    unsigned dir = place_dir(read->handle);
    timer_stop(&read->deadline);
    threads_taken[dir] -= read->may_take_thread;
    if (read->way == DISK_READ_DIRECT && read->error == EINVAL && read->done) {
        file_ref_give_up_direct(&read->file, EINVAL);
        read->way = read->may_take_thread ? DISK_READ_THREAD : DISK_READ_DEVICE;
        submit(read);
        return;
    }
    late_reads[dir] -= read->is_late;
    if (read->way >= DISK_READ_DEVICE)
        count_device_read(read);
    if (!read->done)
        disk_read_free(read);
    else if (!read->is_late)
        read->done(read->owner);
}

static void on_part(struct ring_op *op, int result)
{
    struct disk_read_part *part = CONTAINER_OF(op, struct disk_read_part, op);
    struct disk_read *read = part->read;
    if (is_direct(part) && testing_flag("direct_refused"))
        result = -EINVAL;
    part->received = MIN((uint32_t)MAX(result - (int)lead_of(part), 0), part->length);
    if (result < 0 && !read->is_late)
        read->error = -result;
    if (loads_pages(part))
        checked_end_io(segment.checked, place_of(part), part->length);
    if (!is_pending(read))
        on_parts_ended(read);
}

/* Even RWF_NOWAIT makes the kernel read the device, and it succeeds if that is quick enough. Small
 * hits must not keep writing to the shared table, so they do only where it has checks to cancel. */
static void cancel_checks_near(const struct disk_read_part *part)
{
    if (checked_is_near(segment.checked, place_of(part), part->length))
        checked_forget(segment.checked, place_of(part), part->length);
}

static bool try_part(struct disk_read *read, struct disk_read_part *part)
{
    struct iovec memory = {part->data, part->length};
    cancel_checks_near(part);
    ssize_t result = preadv2(file_ref_fd(&read->file), &memory, 1, part->offset, RWF_NOWAIT);
    if (result < 0 && errno == EOPNOTSUPP)
        file_ref_note_always_waits(&read->file);
    cancel_checks_near(part);
    part->received = (uint32_t)MAX(result, 0);
    return part->received == part->length && !testing_flag("read_hang");
}

/* Not through the ring: this way the owner checks the bytes while they are in the CPU's cache. */
static void try_page_cache(struct disk_read *read)
{
    for (size_t i = 0; i < part_count(read) && read->way == DISK_READ_TRY; i++) {
        if (!try_part(read, &read->parts[i])) {
            file_ref_note_miss(&read->file);
            read->way = DISK_READ_DEVICE;
        }
    }
}

struct disk_read *disk_read_start(const struct file_ref *file, file_handle handle,
                                  const struct disk_read_part parts[DISK_READ_PARTS],
                                  enum disk_read_way way, void (*done)(void *owner), void *owner)
{
    size_t first = way == DISK_READ_DIRECT ? DIRECT_UNIT + direct_length(parts) : parts[0].length;
    size_t size = first + parts[1].length;
    struct disk_read *read = base_resize(NULL, sizeof *read + size);
    *read = (struct disk_read){
        .way = way, .done = done, .owner = owner, .handle = handle, .size = size};
    memory_add(MEMORY_DISK, size);
    file_ref_copy(&read->file, file);
    for (size_t i = 0; i < DISK_READ_PARTS; i++)
        read->parts[i] = (struct disk_read_part){.offset = parts[i].offset,
                                                 .length = parts[i].length,
                                                 .data = read->memory + i * first,
                                                 .read = read};
    if (way == DISK_READ_DIRECT)
        read->parts[0].data += -(uintptr_t)read->memory % DIRECT_UNIT + lead_of(read->parts);
    try_page_cache(read);
    if (!disk_read_ended_at_once(read))
        submit(read);
    return read;
}
