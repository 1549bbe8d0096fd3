/* Decodes and verifies the body of a request as it arrives, in each of the forms that
 * x-amz-content-sha256 can name. It takes constant memory and copies no content. Pure.
 *
 * Content is handed out before it is verified, all but its last byte, which comes from
 * payload_finish(). So an origin that was told the length never gets the whole of a bad body. With
 * a length of zero or an unknown one there is no such byte: do not start the first kind of request,
 * or end the second, until payload_finish() has succeeded.
 *
 * A trailing checksum is passed on, for the origin to check: see http/s3/chunked.h. */
#pragma once

#include "http/s3/signature.h"

#define PAYLOAD_LENGTH_UNKNOWN UINT64_MAX

/* It keeps nothing of the request that started it. */
struct payload {
    uint64_t length; /* of the content; unknown only for a plain body in HTTP's own chunks */
    struct text checksum_name; /* of the trailer that x-amz-trailer announced, or absent */
    size_t checksum_length;    /* that its value will have */
    struct text checksum;      /* that value, once payload_finish() has succeeded */

    /* The rest is private. */
    enum {
        PAYLOAD_PLAIN,
        PAYLOAD_CHUNK_HEADER,
        PAYLOAD_CHUNK_CONTENT,
        PAYLOAD_CHUNK_END,
        PAYLOAD_TRAILERS,
    } state;
    bool has_trailers;
    uint64_t decoded, chunk_left;
    char last_byte;
    EVP_MD_CTX *hash;      /* of the body or of this chunk; NULL when neither is signed */
    struct sigv4_key *key; /* NULL unless chunks are signed */
    time_t time;
    struct sigv4_digest claimed, previous;
    size_t framing_length;
    char framing[512]; /* the line being read, or all that follows the last chunk */
};

/* `signature` has been verified with `secret_access_key`, unless its kind is SIGNATURE_NONE.
 * Call payload_free() whatever this returns. */
const struct refusal *payload_start(struct payload *payload, const struct headers *headers,
                                    const struct signature *signature,
                                    struct text secret_access_key);
void payload_free(struct payload *payload);

/* Takes bytes off `input`, which has no HTTP framing, and points `content` at those among them
 * that are content, if any. Call it until `input` is empty, and never after a refusal. */
const struct refusal *payload_decode(struct payload *payload, struct text *input,
                                     struct text *content);

/* Call it at the end of the body. `content` gets what was held back, which the payload owns. */
const struct refusal *payload_finish(struct payload *payload, struct text *content);

/* Appends a Content-Encoding without its "aws-chunked": the encoding of the content, if any. */
void payload_write_encoding(struct buffer *out, struct text content_encoding);
