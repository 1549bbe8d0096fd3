#include "http/s3/chunked.h"

#include <stdio.h>

static uint64_t framed_length(uint64_t size)
{
    uint64_t length = size + strlen("\r\n\r\n");
    for (uint64_t rest = size; rest; rest >>= 4)
        length++;
    return size ? length : 0;
}

uint64_t chunked_length(uint64_t length, struct text checksum_name, size_t checksum_length)
{
    return length / CHUNKED_SIZE * framed_length(CHUNKED_SIZE) +
           framed_length(length % CHUNKED_SIZE) + strlen("0\r\n:\r\n\r\n") + checksum_name.length +
           checksum_length;
}

/* The line end that closes a chunk goes out with whatever comes next. */
static const char *end_of_chunk(const struct chunked *chunked)
{
    return chunked->encoded ? "\r\n" : "";
}

struct text chunked_encode(struct chunked *chunked, struct text *content)
{
    assert(content->length <= chunked->length - chunked->encoded);
    if (content->length && chunked->chunk_left == 0) {
        chunked->chunk_left = MIN(CHUNKED_SIZE, chunked->length - chunked->encoded);
        snprintf(chunked->framing, sizeof chunked->framing, "%s%x\r\n", end_of_chunk(chunked),
                 (unsigned)chunked->chunk_left);
        return text_of(chunked->framing);
    }
    struct text piece = text_first(*content, chunked->chunk_left);
    *content = text_after(*content, piece.length);
    chunked->chunk_left -= piece.length;
    chunked->encoded += piece.length;
    return piece;
}

void chunked_finish(const struct chunked *chunked, struct buffer *out, struct text checksum_name,
                    struct text checksum)
{
    assert(chunked->encoded == chunked->length);
    buffer_printf(out, "%s0\r\n%.*s:%.*s\r\n\r\n", end_of_chunk(chunked),
                  TEXT_FORMAT(checksum_name), TEXT_FORMAT(checksum));
}
