#include "daemon/auth/form.h"

#include "daemon/auth/caller.h"
#include "daemon/auth/grants.h"
#include "daemon/auth/rights.h"
#include "daemon/credentials/keyring.h"
#include "daemon/origin/route.h"
#include "daemon/process/process.h"
#include "http/date.h"
#include "http/s3/post_form.h"
#include "http/s3/post_policy.h"

#define DENIED(message) REFUSAL(403, "AccessDenied", message)
#define MALFORMED(message) REFUSAL(400, "MalformedPOSTRequest", message)
#define FILENAME TEXT("${filename}")
#define VALUES_MAX (64 * KIB)
#define FIELDS_MAX (HEADERS_MAX - 8) /* leaves room for those that we add */

/* A [client]'s form while it is checked and rewritten. */
struct rewrite {
    struct form *form;
    const struct post_form *given;
    struct text bucket;
    struct headers fields; /* as the policy sees them */
    struct buffer
        values; /* what those point into; it never grows past VALUES_MAX, so never moves */
};

/* Copies a value, with the file's name in place of ${filename}. Absent if there is no room. */
static struct text expand(struct rewrite *rewrite, struct text value)
{
    struct text name = rewrite->given->filename;
    for (size_t i = name.length; i > 0; i--) {
        if (name.data[i - 1] == '/' || name.data[i - 1] == '\\') {
            name = text_after(name, i);
            break;
        }
    }
    struct buffer *values = &rewrite->values;
    size_t start = values->length;
    while (value.length) {
        bool is_variable = text_starts_with(value, FILENAME);
        struct text piece = is_variable ? name : text_first(value, 1);
        if (values->length + piece.length >= VALUES_MAX)
            return TEXT_NONE;
        buffer_append_text(values, piece);
        value = text_after(value, is_variable ? FILENAME.length : 1);
    }
    struct text expanded = {values->data + start, values->length - start};
    /* The origin would expand it again, to something that we did not check. */
    return memmem(expanded.data, expanded.length, FILENAME.data, FILENAME.length) ? TEXT_NONE
                                                                                  : expanded;
}

/* A field may do what the header of the same name may do in this client's PutObject. */
static bool is_allowed(struct header field)
{
    if (headers_list_has(TEXT("key,tagging"), field.name))
        return !memchr(field.value.data, '\0', field.value.length);
    if (!headers_value_is_safe(field.value))
        return false;
    if (headers_list_has(TEXT("success_action_status,success_action_redirect,redirect"),
                         field.name))
        return true;
    /* Rails and Plupload add these, and S3 ignores them. */
    if (headers_list_has(TEXT("utf8,authenticity_token,name,filename"), field.name))
        return true;
    static const struct uri_query no_query;
    static struct headers one = {.count = 1};
    one.fields[0] = field;
    if (text_equal_nocase(field.name, TEXT("acl")))
        one.fields[0].name = TEXT("x-amz-acl");
    struct operation put = operation_classify(TEXT("PUT"), OPERATION_ON_OBJECT, &no_query, &one);
    return put.id == S3_PUT_OBJECT && rights_needed(&put).grant == RIGHTS_WRITE &&
           !put.ambiguous_name.data;
}

static const struct refusal *take_field(struct rewrite *rewrite, struct header field)
{
    if (text_starts_with_nocase(field.name, TEXT("x-ignore-")))
        return NULL;
    if (text_equal_nocase(field.name, TEXT("bucket")))
        return text_equal(field.value, rewrite->bucket) ? NULL
                                                        : DENIED("The form is for another bucket.");
    if (headers_find(&rewrite->fields, field.name).data || rewrite->fields.count == FIELDS_MAX)
        return MALFORMED("The form repeats a field, or has too many.");
    field.value = expand(rewrite, field.value);
    if (!field.value.data)
        return MALFORMED(
            "With the file's name in it, a field is too long or still has a variable.");
    if (!post_policy_owns_field(field.name) && !is_allowed(field))
        return DENIED("Only the origin's own key pair may sign a form with this field or value.");
    headers_add(&rewrite->fields, field.name, field.value);
    return NULL;
}

static const struct refusal *check_fields(struct rewrite *rewrite,
                                          const struct client_settings *client)
{
    const struct headers *given = &rewrite->given->fields;
    headers_add(&rewrite->fields, TEXT("bucket"), rewrite->bucket);
    for (size_t i = 0; i < given->count; i++) {
        const struct refusal *refusal = take_field(rewrite, given->fields[i]);
        if (refusal) {
            buffer_append_text(&rewrite->form->subject, given->fields[i].name);
            return refusal;
        }
    }
    struct text key = headers_find(&rewrite->fields, TEXT("key"));
    if (key.length == 0 || key.length > URI_KEY_MAX)
        return REFUSAL(400, "InvalidArgument", "The form needs a key of 1 to 1024 bytes.");
    if (!grants_cover(&client->write, rewrite->bucket, key))
        return DENIED("The [client] that signed the form has not been granted that key.");
    buffer_append_text(&rewrite->form->key, key);
    return post_policy_check_fields(&rewrite->fields, &rewrite->form->subject);
}

static bool sign_fields(struct rewrite *rewrite, const struct origin_settings *origin,
                        const struct key *key)
{
    struct route route = route_recall(origin, rewrite->bucket);
    struct buffer date = {0}, credential = {0}, policy = {0}, signature = {0};
    date_write_amz(&date, clock_wall() + route.clock_offset);
    buffer_printf(&credential, "%s/%.8s/%s/s3/aws4_request", key->id, buffer_string(&date),
                  route_region(&route, origin));

    struct headers ours = {0};
    for (size_t i = 0; i < rewrite->fields.count; i++) {
        struct header field = rewrite->fields.fields[i];
        if (!post_policy_owns_field(field.name) && !text_equal(field.name, TEXT("bucket")))
            headers_add(&ours, field.name, field.value);
    }
    headers_add(&ours, TEXT("x-amz-algorithm"), TEXT(SIGV4_ALGORITHM));
    headers_add(&ours, TEXT("x-amz-credential"), buffer_text(&credential));
    headers_add(&ours, TEXT("x-amz-date"), buffer_text(&date));
    if (key->token)
        headers_add(&ours, TEXT("x-amz-security-token"), text_of(key->token));
    bool written = post_policy_write(&policy, headers_find(&rewrite->fields, TEXT("policy")),
                                     rewrite->bucket, &ours);
    post_policy_sign(&signature, buffer_text(&policy),
                     text_after(buffer_text(&credential), strlen(key->id) + 1),
                     text_of(key->secret));
    headers_add(&ours, TEXT("policy"), buffer_text(&policy));
    headers_add(&ours, TEXT("x-amz-signature"), buffer_text(&signature));
    written = written && post_form_write(&rewrite->form->fields, rewrite->given->boundary, &ours,
                                         rewrite->given->file_type);
    buffer_free(&date);
    buffer_free(&credential);
    buffer_free(&policy);
    buffer_free(&signature);
    return written;
}

static const struct refusal *rewrite_form(struct rewrite *rewrite,
                                          const struct client_settings *client,
                                          const struct origin_settings *origin)
{
    if (!rewrite->given->boundary.data || !rewrite->given->file_offset)
        return MALFORMED("The body must be multipart/form-data, with a file in its first 32 KiB.");
    const struct refusal *refusal = check_fields(rewrite, client);
    if (refusal)
        return refusal;
    struct key key = keyring_key(origin);
    if (key.state != KEY_READY)
        return DENIED("This cache has no key for the origin, so it cannot sign a [client]'s form.");
    if (!sign_fields(rewrite, origin, &key))
        return MALFORMED(
            "A field of the form has an odd name, is not UTF-8, or holds the boundary.");
    rewrite->form->replaced = rewrite->given->file_offset;
    return NULL;
}

static const struct refusal *check_signature(const struct headers *fields, struct text secret)
{
    if (!headers_find(fields, TEXT("policy")).length)
        return DENIED("An upload by POST needs a signed policy.");
    if (!headers_find(fields, TEXT("x-amz-signature")).length &&
        !headers_find(fields, TEXT("signature")).length)
        return REFUSAL(400, "InvalidArgument", "The form has a policy and no signature.");
    if (post_policy_is_v2(fields) && !process.settings->server.signature_v2)
        return CALLER_VERSION_2_REFUSED;
    if (!secret.data || !post_policy_is_signed_with(fields, secret))
        return DENIED("The form's policy must be signed with the origin's own key pair, or with "
                      "that of a [client].");
    return NULL;
}

/* Absent if there are two, since the origin might take the other. */
static struct text content_type_of(const struct headers *headers)
{
    size_t count = 0;
    for (size_t i = 0; i < headers->count; i++)
        count += text_equal_nocase(headers->fields[i].name, TEXT("content-type"));
    return count == 1 ? headers_find(headers, TEXT("content-type")) : TEXT_NONE;
}

const struct refusal *form_check(struct form *form, const struct origin_settings *origin,
                                 struct text bucket, const struct headers *headers,
                                 struct text body)
{
    struct post_form given;
    post_form_parse(&given, content_type_of(headers), body);
    struct text id = post_policy_key_id(&given.fields);
    const struct client_settings *client = caller_find_client(id);
    struct text secret =
        client ? text_of(client->secret_access_key) : caller_origin_secret(origin, id);
    form->unknown_key_id = secret.data ? TEXT_NONE : id;
    const struct refusal *refusal = check_signature(&given.fields, secret);
    if (refusal)
        return refusal;
    /* Checked for the owner too, so that a useless form cannot invalidate a bucket. */
    if (!post_policy_admits(&given.fields, bucket, clock_wall()))
        return DENIED("The form's policy is malformed, has expired or is for another bucket.");
    struct rewrite rewrite = {.form = form, .given = &given, .bucket = bucket};
    buffer_reserve(&rewrite.values, VALUES_MAX);
    if (client)
        refusal = rewrite_form(&rewrite, client, origin);
    else
        buffer_append_text(
            &form->key,
            text_first(expand(&rewrite, headers_find(&given.fields, TEXT("key"))), URI_KEY_MAX));
    buffer_free(&rewrite.values);
    return refusal;
}

void form_free(struct form *form)
{
    buffer_free(&form->fields);
    buffer_free(&form->key);
    buffer_free(&form->subject);
}
