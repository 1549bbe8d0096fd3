#include "tools/ctl/names.h"

#include <stdlib.h>

#include "tools/show.h"

#define SCHEME "s3://"

const char *names_parse(struct text written, enum names_reading reading, struct name *name)
{
    if (!text_starts_with(written, TEXT(SCHEME)))
        return "a name looks like s3://BUCKET/KEY";
    struct text key = text_after(written, strlen(SCHEME)), bucket = text_split(&key, '/');
    bool starred = reading != NAMES_AS_KEY && text_ends_with(key, TEXT("*"));
    key.length -= starred;
    if (bucket.length == 0)
        return "the bucket is missing from s3://BUCKET/KEY";
    if (bucket.length > MESSAGE_KEY_MAX || key.length > MESSAGE_KEY_MAX)
        return "the name is too long: a key has at most 1024 bytes";
    if (reading == NAMES_AS_KEY && key.length == 0)
        return "the key is missing from s3://BUCKET/KEY";
    name->is_prefix = reading != NAMES_AS_KEY && (reading == NAMES_AS_PREFIX || starred ||
                                                  !key.length || text_ends_with(key, TEXT("/")));
    name->bucket.length = name->key.length = 0;
    buffer_append_text(&name->bucket, bucket);
    buffer_append_text(&name->key, key);
    return NULL;
}

const char *names_show(const struct name *name)
{
    static struct buffer shown;
    struct text key = buffer_text(&name->key);
    if (name->bucket.length == 0)
        return "everything";
    shown.length = 0;
    buffer_append_text(&shown, TEXT(SCHEME));
    show_name(&shown, buffer_text(&name->bucket));
    buffer_append_char(&shown, '/');
    show_name(&shown, key);
    if (name->is_prefix)
        buffer_append_char(&shown, '*');
    return buffer_string(&shown);
}

struct name *names_add(struct names *names, const struct name *name)
{
    if (powerof2(names->count))
        names->items = base_resize(names->items, MAX(2 * names->count, 1) * sizeof *name);
    struct name *copy = &names->items[names->count++];
    *copy = (struct name){.is_prefix = name->is_prefix};
    buffer_append_text(&copy->bucket, buffer_text(&name->bucket));
    buffer_append_text(&copy->key, buffer_text(&name->key));
    return copy;
}

bool names_contain(const struct names *names, const struct name *name)
{
    for (size_t i = 0; i < names->count; i++) {
        const struct name *item = &names->items[i];
        if (item->is_prefix == name->is_prefix &&
            text_equal(buffer_text(&item->key), buffer_text(&name->key)) &&
            text_equal(buffer_text(&item->bucket), buffer_text(&name->bucket)))
            return true;
    }
    return false;
}

void names_free(struct names *names)
{
    for (size_t i = 0; i < names->count; i++)
        message_free_name(&names->items[i]);
    free(names->items);
    *names = (struct names){0};
}
