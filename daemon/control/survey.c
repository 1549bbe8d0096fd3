#include "daemon/control/survey.h"

#include "shm/segment.h"

void survey_start(struct survey *survey)
{
    survey->walk = (struct metadata_walk){.kinds = METADATA_BIT(METADATA_HEAD)};
}

enum metadata_step survey_next(struct survey *survey, struct text bucket, struct text prefix)
{
    struct metadata_entry entry;
    struct object *object = &survey->object;
    enum metadata_step step =
        metadata_walk_next(segment.metadata, &survey->walk, &survey->key, &entry);
    if (step != METADATA_STEP_ENTRY)
        return step;
    bool wanted = object_set_by_name(object, buffer_text(&survey->key)) &&
                  (!bucket.length || text_equal(object->bucket, bucket)) &&
                  text_starts_with(object->key, prefix);
    return wanted ? METADATA_STEP_ENTRY : METADATA_STEP_AGAIN;
}

void survey_free(struct survey *survey)
{
    object_free(&survey->object);
    buffer_free(&survey->key);
}
