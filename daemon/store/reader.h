/* Reads one record at a time. A reader holds the record's file open, so eviction cannot take the
 * bytes from under it. A record that turns out to be damaged is dropped from the index here.
 *
 * Positions count from the start of the record's chunk. The owner keeps the reader until `done` has
 * run, which is never inside the call that asked for it. */
#pragma once

#include "daemon/store/disk_read.h"
#include "daemon/store/file_ref.h"
#include "io/logfile.h"
#include "io/ring.h"
#include "shm/checked.h"
#include "shm/index.h"

#define READER_SMALL (16 * KIB) /* up to here a copy is cheaper than asking the page cache */
#define READER_MAX MIB

struct reader;
typedef void reader_callback(struct reader *reader);

enum reader_failure {
    READER_OK,
    READER_EVICTED,      /* the record was gone before its file could be opened */
    READER_DAMAGED,      /* unreadable, cut short, or failing its checksum */
    READER_NO_RESOURCES, /* out of descriptors or memory, or the disk hangs; the record may be fine
                          */
    READER_NOT_RESIDENT, /* for READER_FROM_MEMORY */
};

enum reader_trust {
    READER_CHECK,       /* compare with the checksums; the record must be complete */
    READER_FROM_MEMORY, /* unchecked, but only what is in the page cache */
    READER_UNCHECKED,
};

/* A zeroed reader is ready, and so is a closed one. */
struct reader {
    /* For the owner to read in `done`. The bytes last until the next call. */
    struct text result;
    enum reader_failure failure;

    struct digest chunk;
    struct index_value record;
    uint32_t verified; /* bytes from the record's start that have passed their checks */
    uint32_t start, end;
    uint32_t from, to; /* what is being read for them, counted from the record's start */
    enum reader_trust trust;
    bool once, is_background, is_v1;
    enum {
        READER_COPY_NONE,
        READER_COPY_USED,
        READER_COPY_FAILED, /* so the checksums come from the file */
    } copy_state;
    char checksums_copy[(READER_SMALL / LOGFILE_BLOCK_SIZE + 1) * LOGFILE_CHECKSUM_SIZE];
    int error;
    reader_callback *done;
    void (*submit)(struct reader *reader); /* once the file is open */
    struct file_ref file;
    struct task task;
    struct timer open_deadline;
    struct disk_read *read;
    uint64_t tokens[READER_MAX / CHECKED_PIECE]; /* of the whole pieces being read */
    size_t token_count;
};

/* Points the reader at a record, which may be one that is still being written. */
void reader_seek(struct reader *reader, struct digest chunk, const struct index_value *record);

/* Reads from `start` towards `end`: up to READER_MAX, or less when threads or memory are short.
 * With `once`, READER_CHECK skips what has passed since it last came from the device, and widens a
 * large read to whole pieces so that they can be skipped next time. */
void reader_read(struct reader *reader, uint32_t start, uint32_t end, enum reader_trust trust,
                 bool once, reader_callback *done);

/* The same with READER_CHECK, for at most 256 KiB. It is no sign that the bytes belong in RAM. */
void reader_read_checked(struct reader *reader, uint32_t start, uint32_t end,
                         reader_callback *done);

/* A descriptor from which sendfile() can take these bytes at `*offset` without blocking, or -1.
 * With READER_CHECK, they have also passed a check since they last came from the device. */
int reader_resident_file(struct reader *reader, uint32_t start, uint32_t end,
                         enum reader_trust trust, uint32_t *offset);

/* For when sendfile() has found the file short or unreadable. */
void reader_report_damage(struct reader *reader);

/* Reads the metadata that was last stored with this name hash. The owner checks the name in it.
 * With `record`, it is that of the record at which the reader points. */
void reader_read_meta(struct reader *reader, uint64_t name, reader_callback *done);
void reader_read_record_meta(struct reader *reader, reader_callback *done);

static inline bool reader_is_busy(const struct reader *reader)
{
    return reader->done != NULL;
}

/* Frees what has been read, and keeps the file open. */
void reader_release_result(struct reader *reader);

/* Not while it is busy. */
void reader_close(struct reader *reader);
