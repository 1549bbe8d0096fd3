#include "http/s3/payload.h"

#include <openssl/evp.h>

#define BAD_FRAMING REFUSAL(400, "InvalidRequest", "The aws-chunked framing is malformed.")
#define BAD_TRAILER                       \
    REFUSAL(400, "MalformedTrailerError", \
            "The body must end with the checksum that x-amz-trailer names, and no other trailer.")
#define BAD_SIGNATURE \
    REFUSAL(403, "SignatureDoesNotMatch", "The signature of a chunk or a trailer does not match.")
#define BAD_LENGTH \
    REFUSAL(400, "IncompleteBody", "The body does not have the length that was declared.")

static const struct streaming_form {
    const char *name;
    bool is_signed, has_trailers;
} STREAMING_FORMS[] = {
    {"STREAMING-AWS4-HMAC-SHA256-PAYLOAD", true, false},
    {"STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER", true, true},
    {"STREAMING-UNSIGNED-PAYLOAD-TRAILER", false, true},
};

static const struct {
    const char *name;
    size_t bytes;
} CHECKSUMS[] = {
    {"x-amz-checksum-crc32", 4},     {"x-amz-checksum-crc32c", 4},
    {"x-amz-checksum-crc64nvme", 8}, {"x-amz-checksum-md5", 16},
    {"x-amz-checksum-sha1", 20},     {"x-amz-checksum-sha256", 32},
    {"x-amz-checksum-sha512", 64},   {"x-amz-checksum-xxhash3", 8},
    {"x-amz-checksum-xxhash64", 8},  {"x-amz-checksum-xxhash128", 16},
};

static bool parse_digest(struct text text, struct sigv4_digest *digest)
{
    if (text.length != sizeof digest->hex)
        return false;
    for (size_t i = 0; i < text.length; i++) {
        int digit = uri_hex_digit(text.data[i]);
        if (digit < 0)
            return false;
        digest->hex[i] = "0123456789abcdef"[digit];
    }
    return true;
}

static bool parse_length(struct text header, uint64_t *length)
{
    return text_to_number(text_trim(header), length) && *length <= INT64_MAX;
}

static const struct refusal *start_plain(struct payload *payload, const struct headers *headers,
                                         struct text hash)
{
    struct text length = headers_find(headers, TEXT("content-length"));
    if (headers_find(headers, TEXT("transfer-encoding")).data)
        payload->length = PAYLOAD_LENGTH_UNKNOWN;
    else if (length.data && !parse_length(length, &payload->length))
        return REFUSAL(400, "InvalidArgument", "Content-Length is not a length.");
    if (!hash.data || text_equal(hash, TEXT(SIGV4_UNSIGNED_PAYLOAD)))
        return NULL;
    if (!parse_digest(hash, &payload->claimed))
        return REFUSAL(400, "InvalidArgument",
                       "x-amz-content-sha256 must be a SHA-256 in hex, UNSIGNED-PAYLOAD, "
                       "STREAMING-UNSIGNED-PAYLOAD-TRAILER or "
                       "STREAMING-AWS4-HMAC-SHA256-PAYLOAD, with or without -TRAILER.");
    payload->hash = sigv4_hash_new();
    return NULL;
}

static const struct refusal *start_chunks(struct payload *payload, const struct headers *headers,
                                          const struct streaming_form *form,
                                          const struct signature *signature, struct text secret)
{
    payload->state = PAYLOAD_CHUNK_HEADER;
    payload->has_trailers = form->has_trailers;
    if (!parse_length(headers_find(headers, TEXT("x-amz-decoded-content-length")),
                      &payload->length))
        return REFUSAL(411, "MissingContentLength",
                       "An aws-chunked body needs x-amz-decoded-content-length.");
    if (!form->is_signed)
        return NULL;
    if (signature->kind == SIGNATURE_NONE || !parse_digest(signature->claimed, &payload->previous))
        return REFUSAL(400, "InvalidRequest", "Signed chunks need a signed request.");
    payload->time = signature->time;
    payload->hash = sigv4_hash_new();
    payload->key = sigv4_key_copy(
        sigv4_key_find(secret, signature->time, signature->region, signature->service));
    return NULL;
}

static const struct refusal *expect_checksum(struct payload *payload, struct text name)
{
    if (name.length == 0)
        return NULL;
    if (!payload->has_trailers)
        return REFUSAL(400, "InvalidRequest",
                       "x-amz-trailer needs an x-amz-content-sha256 that ends in -TRAILER.");
    for (size_t i = 0; i < COUNT_OF(CHECKSUMS); i++) {
        if (text_equal_nocase(name, text_of(CHECKSUMS[i].name))) {
            payload->checksum_name = text_of(CHECKSUMS[i].name);
            payload->checksum_length = 4 * howmany(CHECKSUMS[i].bytes, 3);
            return NULL;
        }
    }
    return REFUSAL(400, "InvalidRequest", "x-amz-trailer must name one x-amz-checksum-* header.");
}

static const struct streaming_form *find_form(struct text hash)
{
    for (size_t i = 0; i < COUNT_OF(STREAMING_FORMS); i++)
        if (text_equal(hash, text_of(STREAMING_FORMS[i].name)))
            return &STREAMING_FORMS[i];
    return NULL;
}

const struct refusal *payload_start(struct payload *payload, const struct headers *headers,
                                    const struct signature *signature,
                                    struct text secret_access_key)
{
    *payload = (struct payload){.state = PAYLOAD_PLAIN};
    struct text hash = signature->kind != SIGNATURE_NONE
                           ? signature->payload_hash
                           : text_trim(headers_find(headers, TEXT("x-amz-content-sha256")));
    const struct streaming_form *form = find_form(hash);
    const struct refusal *refusal =
        form ? start_chunks(payload, headers, form, signature, secret_access_key)
             : start_plain(payload, headers, hash);
    if (refusal)
        return refusal;
    return expect_checksum(payload, text_trim(headers_find(headers, TEXT("x-amz-trailer"))));
}

void payload_free(struct payload *payload)
{
    EVP_MD_CTX_free(payload->hash);
    sigv4_key_free(payload->key);
    *payload = (struct payload){0};
}

static void hash_add(struct payload *payload, struct text text)
{
    if (payload->hash)
        sigv4_hash_add(payload->hash, text);
}

static struct text take_content(struct payload *payload, struct text *input, uint64_t most)
{
    struct text content = text_first(*input, MIN(input->length, most));
    *input = text_after(*input, content.length);
    hash_add(payload, content);
    payload->decoded += content.length;
    if (content.length && payload->decoded == payload->length)
        payload->last_byte = content.data[--content.length];
    return content;
}

/* Each signature covers the one before it, so chunks cannot be dropped or moved. */
static const struct refusal *verify_chunk(struct payload *payload)
{
    if (!payload->key)
        return NULL;
    struct sigv4_digest hash = sigv4_hash_finish(payload->hash);
    struct text lines[] = {sigv4_digest_text(&payload->previous), TEXT(SIGV4_EMPTY_PAYLOAD),
                           sigv4_digest_text(&hash)};
    payload->previous = sigv4_sign_lines(payload->key, TEXT(SIGV4_ALGORITHM "-PAYLOAD"),
                                         payload->time, lines, COUNT_OF(lines));
    bool right = sigv4_digest_matches(&payload->previous, sigv4_digest_text(&payload->claimed));
    return right ? NULL : BAD_SIGNATURE;
}

static bool parse_chunk_size(struct text digits, uint64_t *size)
{
    *size = 0;
    for (size_t i = 0; i < digits.length; i++) {
        int digit = uri_hex_digit(digits.data[i]);
        if (digit < 0)
            return false;
        *size = *size << 4 | (unsigned)digit;
    }
    return digits.length > 0 && digits.length <= 2 * sizeof *size;
}

/* "SIZE" or "SIZE;chunk-signature=HEX" */
static const struct refusal *start_chunk(struct payload *payload, struct text line)
{
    if (!parse_chunk_size(text_split(&line, ';'), &payload->chunk_left))
        return BAD_FRAMING;
    if (payload->key && !(text_equal(text_split(&line, '='), TEXT("chunk-signature")) &&
                          parse_digest(line, &payload->claimed)))
        return BAD_SIGNATURE;
    if (payload->chunk_left > payload->length - payload->decoded)
        return BAD_LENGTH;
    payload->state = payload->chunk_left ? PAYLOAD_CHUNK_CONTENT : PAYLOAD_TRAILERS;
    return payload->chunk_left ? NULL : verify_chunk(payload);
}

static bool keep_framing(struct payload *payload, struct text *input, size_t length)
{
    if (length > sizeof payload->framing - payload->framing_length)
        return false;
    memcpy(payload->framing + payload->framing_length, input->data, length);
    payload->framing_length += length;
    *input = text_after(*input, length);
    return true;
}

static const struct refusal *read_line(struct payload *payload, struct text *input)
{
    const char *end = memchr(input->data, '\n', input->length);
    if (!keep_framing(payload, input, end ? (size_t)(end + 1 - input->data) : input->length))
        return BAD_FRAMING;
    if (!end)
        return NULL;
    struct text line = {payload->framing, payload->framing_length};
    payload->framing_length = 0;
    if (!text_ends_with(line, TEXT("\r\n")))
        return BAD_FRAMING;
    line.length -= 2;
    if (payload->state == PAYLOAD_CHUNK_HEADER)
        return start_chunk(payload, line);
    payload->state = PAYLOAD_CHUNK_HEADER;
    return line.length ? BAD_FRAMING : verify_chunk(payload);
}

const struct refusal *payload_decode(struct payload *payload, struct text *input,
                                     struct text *content)
{
    *content = TEXT("");
    if (input->length == 0)
        return NULL;
    switch (payload->state) {
    case PAYLOAD_PLAIN:
        if (input->length > payload->length - payload->decoded)
            return BAD_LENGTH;
        *content = take_content(payload, input, input->length);
        return NULL;
    case PAYLOAD_CHUNK_CONTENT: {
        size_t before = input->length;
        *content = take_content(payload, input, payload->chunk_left);
        payload->chunk_left -= before - input->length;
        if (payload->chunk_left == 0)
            payload->state = PAYLOAD_CHUNK_END;
        return NULL;
    }
    case PAYLOAD_TRAILERS:
        return keep_framing(payload, input, input->length) ? NULL : BAD_TRAILER;
    default:
        return read_line(payload, input);
    }
}

static bool is_base64(struct text text)
{
    static const char alphabet[] =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/=";
    for (size_t i = 0; i < text.length; i++)
        if (!memchr(alphabet, text.data[i], sizeof alphabet - 1))
            return false;
    return true;
}

/* Clients differ in how they end these lines and in where they leave empty ones. */
static bool parse_trailers(struct payload *payload, struct text *checksum, struct text *claimed)
{
    for (struct text rest = {payload->framing, payload->framing_length}; rest.length;) {
        struct text line = text_split(&rest, '\n');
        if (text_ends_with(line, TEXT("\r")))
            line.length--;
        if (line.length == 0)
            continue;
        struct text name = text_split(&line, ':');
        bool is_signature = payload->key && payload->has_trailers &&
                            text_equal_nocase(name, TEXT("x-amz-trailer-signature"));
        bool is_checksum = name.length && text_equal_nocase(name, payload->checksum_name);
        struct text *value = is_signature ? claimed : checksum;
        if (!(is_signature || is_checksum) || value->data)
            return false;
        *value = text_trim(line);
    }
    return checksum->length == payload->checksum_length && is_base64(*checksum);
}

static bool trailers_match(struct payload *payload, struct text checksum, struct text claimed)
{
    if (checksum.length) {
        hash_add(payload, payload->checksum_name);
        hash_add(payload, TEXT(":"));
        hash_add(payload, checksum);
        hash_add(payload, TEXT("\n"));
    }
    struct sigv4_digest hash = sigv4_hash_finish(payload->hash);
    struct text lines[] = {sigv4_digest_text(&payload->previous), sigv4_digest_text(&hash)};
    struct sigv4_digest expected = sigv4_sign_lines(payload->key, TEXT(SIGV4_ALGORITHM "-TRAILER"),
                                                    payload->time, lines, COUNT_OF(lines));
    return sigv4_digest_matches(&expected, claimed);
}

static const struct refusal *finish_chunks(struct payload *payload)
{
    struct text checksum = TEXT_NONE, claimed = TEXT_NONE;
    if (payload->state != PAYLOAD_TRAILERS)
        return REFUSAL(400, "IncompleteBody", "The body ends before its last chunk.");
    if (!parse_trailers(payload, &checksum, &claimed))
        return BAD_TRAILER;
    if (payload->key && payload->has_trailers && !trailers_match(payload, checksum, claimed))
        return BAD_SIGNATURE;
    payload->checksum = checksum;
    return NULL;
}

static const struct refusal *finish_plain(struct payload *payload)
{
    if (!payload->hash)
        return NULL;
    struct sigv4_digest hash = sigv4_hash_finish(payload->hash);
    if (sigv4_digest_matches(&hash, sigv4_digest_text(&payload->claimed)))
        return NULL;
    return REFUSAL(400, "XAmzContentSHA256Mismatch",
                   "The SHA-256 of the body is not the one in x-amz-content-sha256.");
}

const struct refusal *payload_finish(struct payload *payload, struct text *content)
{
    *content = TEXT("");
    bool length_is_known = payload->length != PAYLOAD_LENGTH_UNKNOWN;
    if (length_is_known && payload->decoded != payload->length)
        return BAD_LENGTH;
    const struct refusal *refusal =
        payload->state == PAYLOAD_PLAIN ? finish_plain(payload) : finish_chunks(payload);
    if (!refusal && length_is_known && payload->length)
        *content = (struct text){&payload->last_byte, 1};
    return refusal;
}

void payload_write_encoding(struct buffer *out, struct text content_encoding)
{
    size_t start = out->length;
    while (content_encoding.data) {
        struct text element = text_split(&content_encoding, ',');
        struct text name = text_trim(element);
        if (name.length == 0 || text_equal_nocase(name, TEXT("aws-chunked")))
            continue;
        if (out->length > start)
            buffer_append_char(out, ',');
        buffer_append_text(out, out->length > start ? element : name);
    }
}
