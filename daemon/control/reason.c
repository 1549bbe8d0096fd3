#include "daemon/control/reason.h"

#include "daemon/origin/failure.h"
#include "http/s3/xml.h"

#define DETAIL_MAX 300

static void write_detail(struct buffer *out, const char *lead, struct text body, struct text path)
{
    struct buffer detail = {0};
    if (xml_find(body, path, &detail) && detail.length)
        buffer_printf(out, "%s%.*s", lead,
                      TEXT_FORMAT(text_first(buffer_text(&detail), DETAIL_MAX)));
    buffer_free(&detail);
}

void reason_write(struct buffer *out, struct text failure)
{
    buffer_printf(out, "HTTP %u", failure_status(failure));
    write_detail(out, " ", failure_body(failure), TEXT("Error/Code"));
    write_detail(out, ": ", failure_body(failure), TEXT("Error/Message"));
}

const char *reason_against_asking(const struct origin_settings *origin)
{
    if (origin->credentials == CREDENTIALS_PASSTHROUGH)
        return "origin.credentials is passthrough, so the daemon has none of its own";
    return NULL;
}
