/* Goes through the heads in shared memory that lie under a prefix, without using them. */
#pragma once

#include "daemon/read/head.h"
#include "shm/metadata.h"

/* Zero it before its first use. */
struct survey {
    struct object object; /* the one that was found last */

    struct metadata_walk walk;
    struct buffer key;
};

void survey_start(struct survey *survey);

/* One short step. An empty bucket stands for all. */
enum metadata_step survey_next(struct survey *survey, struct text bucket, struct text prefix);

void survey_free(struct survey *survey);
