/* The input is the body of a DeleteObjects, and also a client's text on its way into a reply. */
#include "http/s3/targets.h"
#include "http/s3/xml.h"
#include "tests/fuzz/fuzz.h"

static void count_key(void *context, struct text key)
{
    assert(key.length > 0);
    ++*(size_t *)context;
}

static void check_text_stays_text(struct text text)
{
    struct buffer written = {0}, found = {0};
    xml_write_text(&written, text);
    assert(strcspn(buffer_string(&written), "<>") == written.length);
    written.length = 0;
    xml_write_element(&written, "Key", text);
    /* Control characters are written as S3 writes them, which XML 1.0 does not allow. */
    if (!strstr(buffer_string(&written), "&#")) {
        assert(xml_find(buffer_text(&written), TEXT("Key"), &found));
        assert(text_equal(buffer_text(&found), text) || strstr(buffer_string(&found), "\uFFFD"));
    }
    buffer_free(&written);
    buffer_free(&found);
}

FUZZ(input)
{
    size_t keys = 0;
    const struct refusal *refusal = targets_walk_batch(input, count_key, &keys);
    assert(keys <= (refusal ? 0 : TARGETS_BATCH_MAX));
    check_text_stays_text(input);
}
