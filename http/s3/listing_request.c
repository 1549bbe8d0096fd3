#include "http/s3/listing_request.h"

#include <xxhash.h>

#include "http/s3/signature.h"

/* A token is this mark, a checksum of the name, and the name, both in hex. Some origins use a bare
 * key as their token, and the checksum tells ours even from a key that starts with the mark. */
#define TOKEN_MARK "oc1-"
#define TOKEN_CHECKSUM_DIGITS 16

static void write_checksum(struct buffer *out, struct text name)
{
    XXH64_canonical_t checksum;
    XXH64_canonicalFromHash(&checksum, XXH3_64bits(name.data, name.length));
    buffer_append_hex(out, &checksum, sizeof checksum);
}

void listing_request_write_token(struct buffer *out, struct text name)
{
    buffer_append_text(out, TEXT(TOKEN_MARK));
    write_checksum(out, name);
    buffer_append_hex(out, name.data, name.length);
}

/* The name in a token of ours, decoded into `name`, or an absent text. */
static struct text read_token(struct text token, char name[URI_KEY_MAX])
{
    struct text hex = text_after(token, strlen(TOKEN_MARK) + TOKEN_CHECKSUM_DIGITS);
    struct text decoded = {name, hex.length / 2};
    if (decoded.length == 0 || decoded.length > URI_KEY_MAX)
        return TEXT_NONE;
    for (size_t i = 0; i < decoded.length; i++)
        name[i] = (char)(uri_hex_digit(hex.data[2 * i]) * 16 + uri_hex_digit(hex.data[2 * i + 1]));

    /* Writing it again checks the mark, the digits and the checksum at once. */
    struct buffer expected = {0};
    listing_request_write_token(&expected, decoded);
    bool ours = text_equal(buffer_text(&expected), token);
    buffer_free(&expected);
    return ours ? decoded : TEXT_NONE;
}

static bool is_ignored(struct text name)
{
    return text_equal(name, TEXT("x-id")) || signature_owns_parameter(name);
}

/* Finds parameters, and counts them: one that was never taken is unknown or repeated. */
struct reader {
    const struct uri_query *query;
    size_t taken;
};

static struct text take(struct reader *reader, const char *name)
{
    struct text value = uri_query_find(reader->query, text_of(name));
    reader->taken += value.data != NULL;
    return value;
}

static bool took_all(const struct reader *reader)
{
    size_t ignored = 0;
    for (size_t i = 0; i < reader->query->count; i++)
        ignored += is_ignored(reader->query->parameters[i].name);
    return reader->taken + ignored == reader->query->count;
}

static bool read_common(struct listing_request *request, struct reader *reader)
{
    request->prefix = take(reader, "prefix");
    request->delimiter = take(reader, "delimiter");
    request->start = take(reader, request->is_v2 ? "start-after" : "marker");
    if (MAX(request->prefix.length, request->delimiter.length) > URI_KEY_MAX ||
        request->start.length > URI_KEY_MAX)
        return false;

    uint64_t max_keys = LISTING_PAGE_KEYS;
    struct text number = take(reader, "max-keys"), encoding = take(reader, "encoding-type");
    if (number.data && (!text_to_number(number, &max_keys) || max_keys > INT32_MAX))
        return false;
    request->max_keys = MIN(max_keys, LISTING_PAGE_KEYS);
    request->url_encoded = text_equal(encoding, TEXT("url"));
    return request->url_encoded || !encoding.data;
}

static bool read_v2(struct listing_request *request, struct reader *reader)
{
    struct text owner = take(reader, "fetch-owner");
    request->with_owner = text_equal_nocase(owner, TEXT("true"));
    if (owner.data && !request->with_owner && !text_equal_nocase(owner, TEXT("false")))
        return false;
    request->token = take(reader, "continuation-token");
    request->resume_length = read_token(request->token, request->resume).length;
    return !request->token.data || request->resume_length;
}

bool listing_request_parse(struct listing_request *request, const struct uri_query *query)
{
    struct reader reader = {.query = query};
    struct text type = take(&reader, "list-type");
    *request = (struct listing_request){.is_v2 = type.data != NULL, .with_owner = true};
    if (request->is_v2 && (!text_equal(type, TEXT("2")) || !read_v2(request, &reader)))
        return false;
    return read_common(request, &reader) && took_all(&reader);
}

struct listing_scope listing_request_scope(const struct listing_request *request)
{
    struct text resume = {request->resume, request->resume_length};
    return (struct listing_scope){request->prefix, request->delimiter,
                                  resume.length ? resume : request->start};
}

static void write_counted(struct buffer *out, struct text text)
{
    uint16_t length = text.data ? (uint16_t)text.length : UINT16_MAX;
    buffer_append(out, &length, sizeof length);
    buffer_append_text(out, text);
}

void listing_request_write_identity(struct buffer *out, const struct listing_request *request)
{
    uint16_t numbers[] = {(uint16_t)request->max_keys, request->is_v2,
                          request->url_encoded,        request->with_owner,
                          request->echo_raw_prefix,    request->echo_space_as_plus};
    buffer_append(out, numbers, sizeof numbers);
    write_counted(out, request->prefix);
    write_counted(out, request->delimiter);
    write_counted(out, request->start);
    write_counted(out, (struct text){request->resume, request->resume_length});
}

bool listing_request_has_our_token(const struct uri_query *query)
{
    char name[URI_KEY_MAX];
    return read_token(uri_query_find(query, TEXT("continuation-token")), name).data != NULL;
}

bool listing_request_prefix_needs_encoding(struct text prefix)
{
    for (size_t i = 0; i < prefix.length; i++) {
        unsigned char byte = (unsigned char)prefix.data[i];
        if (byte <= ' ' || byte >= 0x7f || byte == '%' || byte == '+')
            return true;
    }
    return false;
}

void listing_request_write_relayed(struct buffer *out, const struct uri_query *query)
{
    char name[URI_KEY_MAX];
    struct text resume = read_token(uri_query_find(query, TEXT("continuation-token")), name);
    for (size_t i = 0; i < query->count; i++) {
        const struct uri_parameter *parameter = &query->parameters[i];
        bool positions = text_equal(parameter->name, TEXT("continuation-token")) ||
                         text_equal(parameter->name, TEXT("start-after"));
        if (!resume.data || !positions)
            uri_query_append(out, parameter->name, parameter->value);
    }
    if (resume.data)
        uri_query_append(out, TEXT("start-after"), resume);
}
