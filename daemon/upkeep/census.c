#include "daemon/upkeep/census.h"

#include <errno.h>
#include <fcntl.h>

#include "daemon/process.h"
#include "daemon/store/dirs.h"

void census_init(struct census *census, struct catalog *catalog)
{
    census->catalog = catalog;
}

/* In the other states the keeper is at work on the file already. */
static bool is_at_rest(const struct catalog_file *file)
{
    enum catalog_state state = file->state;
    return state == FILE_SPARE || state == FILE_ACTIVE || state == FILE_SEALED;
}

static void on_status(struct ring_op *op, int result)
{
    struct census *census = CONTAINER_OF(op, struct census, op);
    struct catalog_file *file = &census->catalog->files[census->slot];
    if (result != -ENOENT || file->handle != census->file || !is_at_rest(file))
        return;
    log_warning("%s/%s has been deleted; what it held will be fetched again",
                dirs[census->catalog->dir].path, census->name);
    catalog_set_state(census->catalog, file, FILE_DOOMED);
    process_wake(process.number);
    census_step(census);
}

static const struct catalog_file *next_file(struct census *census)
{
    for (uint32_t i = 0; i < census->catalog->slot_count; i++) {
        census->slot = (census->slot + 1) % census->catalog->slot_count;
        if (is_at_rest(&census->catalog->files[census->slot]))
            return &census->catalog->files[census->slot];
    }
    return NULL;
}

void census_step(struct census *census)
{
    const struct catalog_file *file = census->op.pending ? NULL : next_file(census);
    if (!file)
        return;
    census->file = file->handle;
    logfile_name(census->name, file->id);
    io_uring_prep_statx(ring_prepare(&census->op, on_status), dirs[census->catalog->dir].fd,
                        census->name, AT_SYMLINK_NOFOLLOW, STATX_TYPE, &census->status);
}
