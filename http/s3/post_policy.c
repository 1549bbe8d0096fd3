#include "http/s3/post_policy.h"

#include <ctype.h>
#include <jansson.h>
#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <stdlib.h>

#include "http/s3/sigv2.h"

#define SCOPE_PARTS 4

static struct text field(const struct headers *fields, const char *name)
{
    return headers_find(fields, text_of(name));
}

bool post_policy_owns_field(struct text name)
{
    return headers_list_has(TEXT("policy,signature,AWSAccessKeyId,x-amz-signature,x-amz-algorithm,"
                                 "x-amz-credential,x-amz-date,x-amz-security-token"),
                            name);
}

bool post_policy_is_v2(const struct headers *fields)
{
    return !field(fields, "x-amz-credential").data;
}

/* The key id may have slashes of its own, so the scope is counted from the end. */
struct text post_policy_key_id(const struct headers *fields)
{
    if (post_policy_is_v2(fields))
        return field(fields, "AWSAccessKeyId");
    struct text id = field(fields, "x-amz-credential");
    for (int part = 0; part < SCOPE_PARTS; part++) {
        const char *slash = memrchr(id.data, '/', id.length);
        if (!slash)
            return TEXT_NONE;
        id.length = (size_t)(slash - id.data);
    }
    return id;
}

/* Replaces the key with its HMAC of the message. */
static void sign(struct buffer *key, struct text message)
{
    unsigned char result[EVP_MAX_MD_SIZE];
    unsigned length = 0;
    HMAC(EVP_sha256(), buffer_string(key), (int)key->length, (const unsigned char *)message.data,
         message.length, result, &length);
    key->length = 0;
    buffer_append(key, result, length);
}

void post_policy_sign(struct buffer *out, struct text policy, struct text scope, struct text secret)
{
    struct buffer key = {0};
    buffer_printf(&key, "AWS4%.*s", TEXT_FORMAT(secret));
    while (scope.data)
        sign(&key, text_split(&scope, '/'));
    sign(&key, policy);
    buffer_append_hex(out, key.data, key.length);
    buffer_free(&key);
}

bool post_policy_is_signed_with(const struct headers *fields, struct text secret)
{
    struct text policy = field(fields, "policy"), id = post_policy_key_id(fields);
    if (!id.length || !policy.length)
        return false;
    if (post_policy_is_v2(fields))
        return sigv2_digest_matches(secret, policy, field(fields, "signature"));
    struct text claimed = field(fields, "x-amz-signature");
    struct buffer expected = {0};
    post_policy_sign(&expected, policy,
                     text_after(field(fields, "x-amz-credential"), id.length + 1), secret);
    bool matches = expected.length && expected.length == claimed.length &&
                   CRYPTO_memcmp(expected.data, claimed.data, claimed.length) == 0;
    buffer_free(&expected);
    return matches;
}

/* S3's manual has policies with a comma after the last item, and "\$" for a dollar sign in a
 * string. This rewrites those as JSON, in place, and returns the new length. */
static size_t make_strict(char *policy, size_t length)
{
    size_t kept = 0;
    char *last = NULL; /* outside strings, and not white space */
    bool in_string = false, is_escaped = false;
    for (size_t i = 0; i < length; i++) {
        char byte = policy[i];
        if (in_string) {
            kept -= is_escaped && byte == '$';
            in_string = is_escaped || byte != '"';
            is_escaped = !is_escaped && byte == '\\';
        } else if (!isspace((unsigned char)byte)) {
            if (last && *last == ',' && (byte == ']' || byte == '}'))
                *last = ' ';
            last = &policy[kept];
            in_string = byte == '"';
        }
        policy[kept++] = byte;
    }
    return kept;
}

/* NULL unless it is JSON in base64. */
static json_t *decode(struct text encoded)
{
    if (encoded.length == 0)
        return NULL;
    struct buffer decoded = {0};
    unsigned char *into = (unsigned char *)buffer_reserve(&decoded, encoded.length + 3);
    int length = EVP_DecodeBlock(into, (const unsigned char *)encoded.data, (int)encoded.length);
    while (length > 0 && into[length - 1] == 0) /* the padding */
        length--;
    char *json = (char *)into;
    json_t *policy =
        length > 0 ? json_loadb(json, make_strict(json, (size_t)length), 0, NULL) : NULL;
    buffer_free(&decoded);
    return policy;
}

struct condition {
    enum {
        MALFORMED,
        EQUALS,
        STARTS_WITH,
        LENGTH_RANGE
    } kind;
    struct text name, value;
};

static struct text string_at(const json_t *array, size_t index)
{
    return text_of(json_string_value(json_array_get(array, index)));
}

/* It is {NAME: VALUE}, [OPERATOR, "$NAME", VALUE] or ["content-length-range", LEAST, MOST]. */
static struct condition condition_at(const json_t *policy, size_t index)
{
    json_t *given = json_array_get(json_object_get(policy, "conditions"), index);
    if (json_object_size(given) == 1) {
        void *member = json_object_iter(given);
        struct text value = text_of(json_string_value(json_object_iter_value(member)));
        return (struct condition){value.data ? EQUALS : MALFORMED,
                                  text_of(json_object_iter_key(member)), value};
    }
    struct text verb = string_at(given, 0), name = string_at(given, 1);
    struct condition condition = {MALFORMED, text_after(name, 1), string_at(given, 2)};
    if (text_equal_nocase(verb, TEXT("content-length-range")))
        return (struct condition){.kind = LENGTH_RANGE};
    if (!text_starts_with(name, TEXT("$")) || !condition.value.data)
        return condition;
    if (text_equal_nocase(verb, TEXT("eq")))
        condition.kind = EQUALS;
    else if (text_equal_nocase(verb, TEXT("starts-with")))
        condition.kind = STARTS_WITH;
    return condition;
}

static size_t condition_count(const json_t *policy)
{
    return json_array_size(json_object_get(policy, "conditions"));
}

static bool is_met(struct condition condition, struct text value)
{
    if (condition.kind != STARTS_WITH)
        return condition.kind == EQUALS && text_equal(value, condition.value);
    if (!text_equal_nocase(condition.name, TEXT("content-type")))
        return text_starts_with(value, condition.value);
    /* As on S3, each type of a list must match: a browser takes the last. */
    do {
        if (!text_starts_with(text_trim(text_split(&value, ',')), condition.value))
            return false;
    } while (value.data);
    return true;
}

static bool is_current(const json_t *policy, time_t now)
{
    const char *expiration = json_string_value(json_object_get(policy, "expiration"));
    struct tm parts = {0};
    return expiration && strptime(expiration, "%Y-%m-%dT%H:%M:%S", &parts) && timegm(&parts) >= now;
}

bool post_policy_admits(const struct headers *fields, struct text bucket, time_t now)
{
    json_t *policy = decode(field(fields, "policy"));
    bool admits = is_current(policy, now);
    for (size_t i = 0; admits && i < condition_count(policy); i++) {
        struct condition condition = condition_at(policy, i);
        if (text_equal_nocase(condition.name, TEXT("bucket")))
            admits = is_met(condition, bucket);
    }
    json_decref(policy);
    return admits;
}

static bool has_condition(const json_t *policy, struct text name)
{
    for (size_t i = 0; i < condition_count(policy); i++)
        if (text_equal_nocase(condition_at(policy, i).name, name))
            return true;
    return false;
}

static const struct refusal *check_fields(const json_t *policy, const struct headers *fields,
                                          struct text *name)
{
    for (size_t i = 0; i < condition_count(policy); i++) {
        struct condition condition = condition_at(policy, i);
        *name = condition.name;
        if (condition.kind == MALFORMED)
            return REFUSAL(400, "InvalidPolicyDocument", "A condition of the policy is malformed.");
        if (condition.kind != LENGTH_RANGE && !is_met(condition, headers_find(fields, *name)))
            return REFUSAL(403, "AccessDenied", "A field of the form fails its policy.");
    }
    for (size_t i = 0; i < fields->count; i++) {
        *name = fields->fields[i].name;
        if (!post_policy_owns_field(*name) && !has_condition(policy, *name))
            return REFUSAL(403, "AccessDenied",
                           "The policy has no condition for a field of the form.");
    }
    return NULL;
}

const struct refusal *post_policy_check_fields(const struct headers *fields, struct buffer *subject)
{
    json_t *policy = decode(field(fields, "policy"));
    struct text name = TEXT_NONE;
    const struct refusal *refusal = check_fields(policy, fields, &name);
    if (refusal)
        buffer_append_text(subject, name);
    json_decref(policy);
    return refusal;
}

static bool add_exact(json_t *conditions, struct text name, struct text value)
{
    return json_array_append_new(conditions,
                                 json_pack("{s%:s%}", name.data, name.length,
                                           value.data ? value.data : "", value.length)) == 0;
}

static bool encode(struct buffer *out, const json_t *policy)
{
    char *json = policy ? json_dumps(policy, JSON_COMPACT) : NULL;
    if (!json)
        return false;
    size_t length = strlen(json);
    unsigned char *into = (unsigned char *)buffer_reserve(out, 2 * length + 4);
    out->length += (size_t)EVP_EncodeBlock(into, (unsigned char *)json, (int)length);
    free(json);
    return true;
}

bool post_policy_write(struct buffer *out, struct text original, struct text bucket,
                       const struct headers *fields)
{
    json_t *old = decode(original), *conditions = json_array();
    bool is_whole = add_exact(conditions, TEXT("bucket"), bucket);
    for (size_t i = 0; i < fields->count; i++)
        is_whole &= add_exact(conditions, fields->fields[i].name, fields->fields[i].value);
    for (size_t i = 0; i < condition_count(old); i++)
        if (condition_at(old, i).kind == LENGTH_RANGE)
            is_whole &= json_array_append(
                            conditions, json_array_get(json_object_get(old, "conditions"), i)) == 0;
    json_t *policy = json_pack("{s:O,s:O}", "expiration", json_object_get(old, "expiration"),
                               "conditions", conditions);
    is_whole = is_whole && encode(out, policy);
    json_decref(policy);
    json_decref(conditions);
    json_decref(old);
    return is_whole;
}
