/* Frames a body as STREAMING-UNSIGNED-PAYLOAD-TRAILER, the only way in which a checksum that
 * follows the content can reach the origin. It copies no content and owns no memory. Pure.
 *
 * Sign the request with CHUNKED_PAYLOAD, and give it x-amz-decoded-content-length, x-amz-trailer,
 * a Content-Encoding that includes "aws-chunked", and chunked_length() as its Content-Length. */
#pragma once

#include "io/buffer.h"

#define CHUNKED_PAYLOAD "STREAMING-UNSIGNED-PAYLOAD-TRAILER"

/* S3 refuses a chunk under 8 KiB unless it is the last, so the client's sizes cannot be kept. */
#define CHUNKED_SIZE (64 * KIB)

/* To start, zero it and set `length`. */
struct chunked {
    uint64_t length; /* of the content */
    uint64_t encoded, chunk_left;
    char framing[16];
};

/* The length on the wire, with a trailer of that name whose value has `checksum_length` bytes. */
uint64_t chunked_length(uint64_t length, struct text checksum_name, size_t checksum_length);

/* The next bytes to send: framing, which lasts until the next call, or bytes taken off `content`.
 * Call it until `content` is empty. */
struct text chunked_encode(struct chunked *chunked, struct text *content);

/* Appends the end of the body, once all of the content has been encoded. */
void chunked_finish(const struct chunked *chunked, struct buffer *out, struct text checksum_name,
                    struct text checksum);
