#include "daemon/auth/form.h"

#include <jansson.h>
#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <time.h>

/* Each part of a scope costs a signature. */
#define SCOPE_MAX 128

struct form {
    struct text policy;
    struct text credential, signature; /* of version 4 */
    struct text version_2_key_id, version_2_signature;
};

/* As text_split(), for a longer separator. */
static struct text split_at(struct text *rest, struct text separator)
{
    struct text all = *rest;
    const char *found =
        all.length ? memmem(all.data, all.length, separator.data, separator.length) : NULL;
    size_t length = found ? (size_t)(found - all.data) : all.length;
    *rest = found ? text_after(all, length + separator.length) : TEXT_NONE;
    return text_first(all, length);
}

/* From a header's value, such as `form-data; name="key"`. */
static struct text parameter_of(struct text header, struct text name)
{
    while (header.data) {
        struct text value = text_trim(text_split(&header, ';'));
        if (!text_equal_nocase(text_split(&value, '='), name))
            continue;
        if (value.length >= 2 && value.data[0] == '"')
            return text_first(text_after(value, 1), value.length - 2);
        return value;
    }
    return TEXT_NONE;
}

static struct text name_of_part(struct text lines)
{
    while (lines.data) {
        struct text value = split_at(&lines, TEXT("\r\n"));
        if (text_equal_nocase(text_split(&value, ':'), TEXT("content-disposition")))
            return parameter_of(value, TEXT("name"));
    }
    return TEXT_NONE;
}

static void read_field(struct form *form, struct text name, struct text value)
{
    if (text_equal_nocase(name, TEXT("policy")))
        form->policy = value;
    else if (text_equal_nocase(name, TEXT("x-amz-credential")))
        form->credential = value;
    else if (text_equal_nocase(name, TEXT("x-amz-signature")))
        form->signature = value;
    else if (text_equal_nocase(name, TEXT("AWSAccessKeyId")))
        form->version_2_key_id = value;
    else if (text_equal_nocase(name, TEXT("signature")))
        form->version_2_signature = value;
}

static struct form read_form(struct text boundary, struct text body)
{
    struct form form = {0};
    struct buffer delimiter = {0};
    buffer_printf(&delimiter, "\r\n--%.*s", TEXT_FORMAT(boundary));
    split_at(&body, text_after(buffer_text(&delimiter), 2));
    while (body.data) {
        struct text part = split_at(&body, buffer_text(&delimiter));
        struct text name = name_of_part(split_at(&part, TEXT("\r\n\r\n")));
        if (text_equal_nocase(name, TEXT("file")))
            break;
        read_field(&form, name, part);
    }
    buffer_free(&delimiter);
    return form;
}

/* Replaces the key with what it signs. It stays empty if OpenSSL refuses the digest. */
static void sign(struct buffer *key, const EVP_MD *digest, struct text message)
{
    unsigned char result[EVP_MAX_MD_SIZE];
    unsigned length = 0;
    HMAC(digest, buffer_string(key), (int)key->length, (const unsigned char *)message.data,
         message.length, result, &length);
    key->length = 0;
    buffer_append(key, result, length);
}

/* The credential is KEY/DAY/REGION/SERVICE/aws4_request, and each part after the key signs on. */
static void expect_version_4(struct buffer *out, struct text scope, const char *secret,
                             struct text policy)
{
    struct buffer key = {0};
    buffer_printf(&key, "AWS4%s", secret);
    while (scope.data)
        sign(&key, EVP_sha256(), text_split(&scope, '/'));
    sign(&key, EVP_sha256(), policy);
    buffer_append_hex(out, key.data, key.length);
    buffer_free(&key);
}

static void expect_version_2(struct buffer *out, const char *secret, struct text policy)
{
    struct buffer key = {0};
    buffer_append_text(&key, text_of(secret));
    sign(&key, EVP_sha1(), policy);
    unsigned char *encoded = (unsigned char *)buffer_reserve(out, 2 * (size_t)EVP_MAX_MD_SIZE);
    out->length = (size_t)EVP_EncodeBlock(encoded, (unsigned char *)key.data, (int)key.length);
    buffer_free(&key);
}

static bool is_signed_by(const struct form *form, const struct key *key)
{
    struct text key_id = text_of(key->id), claimed = form->signature;
    struct text scope = text_after(form->credential, key_id.length);
    struct buffer expected = {0};
    if (text_starts_with(form->credential, key_id) && text_starts_with(scope, TEXT("/")) &&
        scope.length <= SCOPE_MAX) {
        expect_version_4(&expected, text_after(scope, 1), key->secret, form->policy);
    } else if (text_equal(form->version_2_key_id, key_id)) {
        expect_version_2(&expected, key->secret, form->policy);
        claimed = form->version_2_signature;
    }
    bool matches = expected.length && expected.length == claimed.length &&
                   CRYPTO_memcmp(expected.data, claimed.data, claimed.length) == 0;
    buffer_free(&expected);
    return matches;
}

/* NULL unless it is JSON in base64. */
static json_t *decode_policy(struct text encoded)
{
    struct buffer decoded = {0};
    unsigned char *into = (unsigned char *)buffer_reserve(&decoded, encoded.length + 3);
    int length = EVP_DecodeBlock(into, (const unsigned char *)encoded.data, (int)encoded.length);
    while (length > 0 && into[length - 1] == 0) /* the padding */
        length--;
    json_t *policy = length > 0 ? json_loadb((char *)into, (size_t)length, 0, NULL) : NULL;
    buffer_free(&decoded);
    return policy;
}

static bool is_current(const json_t *policy)
{
    const char *expiration = json_string_value(json_object_get(policy, "expiration"));
    struct tm fields = {0};
    return expiration && strptime(expiration, "%Y-%m-%dT%H:%M:%S", &fields) &&
           timegm(&fields) >= time(NULL);
}

static struct text string_at(const json_t *array, size_t index)
{
    return text_of(json_string_value(json_array_get(array, index)));
}

/* A condition is {"bucket": NAME}, or [OPERATOR, "$bucket", NAME], or about something else. */
static bool condition_admits(const json_t *condition, struct text bucket)
{
    const char *exact = json_string_value(json_object_get(condition, "bucket"));
    if (exact)
        return text_equal(bucket, text_of(exact));
    if (!text_equal_nocase(string_at(condition, 1), TEXT("$bucket")))
        return true;
    if (text_equal_nocase(string_at(condition, 0), TEXT("starts-with")))
        return text_starts_with(bucket, string_at(condition, 2));
    return text_equal(bucket, string_at(condition, 2));
}

/* The origin enforces the rest. This much keeps a useless form from outdating a bucket's cache. */
static bool policy_admits(struct text encoded, struct text bucket)
{
    json_t *policy = decode_policy(encoded);
    const json_t *conditions = json_object_get(policy, "conditions");
    bool admits = is_current(policy);
    for (size_t i = 0; i < json_array_size(conditions); i++)
        admits &= condition_admits(json_array_get(conditions, i), bucket);
    json_decref(policy);
    return admits;
}

const struct refusal *form_check(const struct key *key, struct text bucket,
                                 struct text content_type, struct text body)
{
    struct form form = read_form(parameter_of(content_type, TEXT("boundary")), body);
    if (!form.policy.length)
        return REFUSAL(403, "AccessDenied", "An upload by POST needs a signed policy.");
    if (!form.signature.length && !form.version_2_signature.length)
        return REFUSAL(400, "InvalidArgument", "The form has a policy and no signature.");
    if (key->state != KEY_READY || !is_signed_by(&form, key))
        return REFUSAL(403, "AccessDenied",
                       "The form's policy must be signed with the origin's own key pair.");
    if (!policy_admits(form.policy, bucket))
        return REFUSAL(403, "AccessDenied",
                       "The form's policy is malformed, has expired or is for another bucket.");
    return NULL;
}
