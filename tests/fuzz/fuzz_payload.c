/* Headers, an empty line, and a body, which may be aws-chunked. How the body is cut makes no
 * difference, and the whole of one that is refused is never handed out. */
#include "http/s3/payload.h"
#include "tests/fuzz/fuzz.h"

static const struct refusal *feed(struct payload *payload, struct text body, size_t step,
                                  struct buffer *content)
{
    const struct refusal *refusal = NULL;
    struct text piece;
    for (; !refusal && body.length; body = text_after(body, step)) {
        for (struct text input = text_first(body, step); !refusal && input.length;) {
            refusal = payload_decode(payload, &input, &piece);
            buffer_append_text(content, piece);
        }
    }
    assert(payload->length == 0 ? content->length == 0 : content->length < payload->length);
    if (!refusal && !(refusal = payload_finish(payload, &piece)))
        buffer_append_text(content, piece);
    return refusal;
}

static bool decode(const struct headers *headers, struct text body, size_t step,
                   struct buffer *content)
{
    struct payload payload = {0};
    struct signature signature = {
        .kind = SIGNATURE_HEADER,
        .region = TEXT("us-east-1"),
        .service = TEXT("s3"),
        .payload_hash = headers_find(headers, TEXT("x-amz-content-sha256")),
        .claimed = TEXT(SIGV4_EMPTY_PAYLOAD),
        .time = 1369353600,
    };
    bool accepted = !payload_start(&payload, headers, &signature, TEXT("secret")) &&
                    !feed(&payload, body, step, content);
    if (accepted) {
        assert(payload.length == PAYLOAD_LENGTH_UNKNOWN || payload.length == content->length);
        assert(headers_value_is_safe(payload.checksum));
        assert(!payload.key); /* no input has chunks that are signed with that secret */
    }
    payload_free(&payload);
    return accepted;
}

FUZZ(input)
{
    struct headers headers;
    struct buffer whole = {0}, dribbled = {0};
    fuzz_headers(&input, &headers);
    struct text body = fuzz_rest(input);
    bool accepted = decode(&headers, body, body.length, &whole);
    assert(decode(&headers, body, 1, &dribbled) == accepted);
    assert(!accepted || fuzz_same(&whole, &dribbled));
    buffer_free(&whole);
    buffer_free(&dribbled);
}
