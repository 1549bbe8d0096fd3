#include "http/s3/operation.h"

#include "http/s3/field.h"
#include "http/s3/signature.h"

/* What tells apart the operations that share a method and a level. */
enum selector {
    PLAIN = 0,
    ACL = 1 << 0,
    ATTRIBUTES = 1 << 1,
    COPY = 1 << 2,
    DELETE = 1 << 3,
    LEGAL_HOLD = 1 << 4,
    LIST_TYPE = 1 << 5,
    LOCATION = 1 << 6,
    PART = 1 << 7,
    RESTORE = 1 << 8,
    RETENTION = 1 << 9,
    SELECT = 1 << 10,
    SETTING = 1 << 11,
    TAGGING = 1 << 12,
    TORRENT = 1 << 13,
    UNORDERED = 1 << 14,
    UPLOAD = 1 << 15,
    UPLOADS = 1 << 16,
    VERSIONS = 1 << 17,
    UNRECOGNISED = 1 << 18, /* matches no operation */
};

/* Every query parameter of S3. Those that are PLAIN are arguments, and select nothing. */
static const struct parameter {
    const char *name;
    enum selector selector;
} PARAMETERS[] = {
    {"prefix", PLAIN},
    {"delimiter", PLAIN},
    {"encoding-type", PLAIN},
    {"max-keys", PLAIN},
    {"marker", PLAIN},
    {"continuation-token", PLAIN},
    {"start-after", PLAIN},
    {"fetch-owner", PLAIN},
    {"versionId", PLAIN},
    {"key-marker", PLAIN},
    {"version-id-marker", PLAIN},
    {"upload-id-marker", PLAIN},
    {"max-uploads", PLAIN},
    {"max-parts", PLAIN},
    {"part-number-marker", PLAIN},
    {"select-type", PLAIN},
    {"id", PLAIN},
    {"response-cache-control", PLAIN},
    {"response-content-disposition", PLAIN},
    {"response-content-encoding", PLAIN},
    {"response-content-language", PLAIN},
    {"response-content-type", PLAIN},
    {"response-expires", PLAIN},

    {"list-type", LIST_TYPE},
    {"allow-unordered", UNORDERED},
    {"versions", VERSIONS},
    {"partNumber", PART},
    {"uploadId", UPLOAD},
    {"uploads", UPLOADS},
    {"delete", DELETE},
    {"location", LOCATION},
    {"acl", ACL},
    {"attributes", ATTRIBUTES},
    {"tagging", TAGGING},
    {"legal-hold", LEGAL_HOLD},
    {"retention", RETENTION},
    {"restore", RESTORE},
    {"select", SELECT},
    {"torrent", TORRENT},

    {"accelerate", SETTING},
    {"analytics", SETTING},
    {"cors", SETTING},
    {"encryption", SETTING},
    {"intelligent-tiering", SETTING},
    {"inventory", SETTING},
    {"lifecycle", SETTING},
    {"logging", SETTING},
    {"metrics", SETTING},
    {"notification", SETTING},
    {"object-lock", SETTING},
    {"ownershipControls", SETTING},
    {"policy", SETTING},
    {"policyStatus", SETTING},
    {"publicAccessBlock", SETTING},
    {"replication", SETTING},
    {"requestPayment", SETTING},
    {"versioning", SETTING},
    {"website", SETTING},
};

#define AS_NAME(id, name) name,
static const char *const NAMES[] = {OPERATION_TABLE(AS_NAME)};

#define ROW(method, level, selectors, id, kind, effect)                     \
    {                                                                       \
        method, OPERATION_ON_##level, selectors, S3_##id, OPERATION_##kind, \
            OPERATION_CHANGES_##effect                                      \
    }

/* Any change to a bucket's settings counts as a change to its objects: versioning, lifecycle and
 * encryption show in their headers, and policies decide whether we may still read them. */
static const struct row {
    const char *method;
    enum operation_level level;
    unsigned selectors;
    enum operation_id id;
    enum operation_kind kind;
    enum operation_effect effect;
} ROWS[] = {
    ROW("GET", OBJECT, PLAIN, GET_OBJECT, READ_OBJECT, NOTHING),
    ROW("HEAD", OBJECT, PLAIN, HEAD_OBJECT, READ_OBJECT, NOTHING),
    ROW("GET", OBJECT, PART, GET_OBJECT, READ_OBJECT, NOTHING),
    ROW("HEAD", OBJECT, PART, HEAD_OBJECT, READ_OBJECT, NOTHING),
    ROW("GET", OBJECT, ATTRIBUTES, GET_OBJECT_ATTRIBUTES, RELAYED, NOTHING),
    ROW("GET", OBJECT, TAGGING, GET_OBJECT_TAGGING, RELAYED, NOTHING),
    ROW("GET", OBJECT, TORRENT, GET_OBJECT_TORRENT, RELAYED, NOTHING),
    ROW("GET", OBJECT, LEGAL_HOLD, GET_OBJECT_LEGAL_HOLD, RELAYED, NOTHING),
    ROW("GET", OBJECT, RETENTION, GET_OBJECT_RETENTION, RELAYED, NOTHING),
    ROW("POST", OBJECT, SELECT, SELECT_OBJECT_CONTENT, RELAYED, NOTHING),
    ROW("OPTIONS", OBJECT, PLAIN, PREFLIGHT, PREFLIGHT, NOTHING),

    ROW("PUT", OBJECT, PLAIN, PUT_OBJECT, PUT_OBJECT, KEY),
    ROW("PUT", OBJECT, COPY, COPY_OBJECT, RELAYED, KEY),
    ROW("DELETE", OBJECT, PLAIN, DELETE_OBJECT, RELAYED, KEY),
    ROW("PUT", OBJECT, TAGGING, PUT_OBJECT_TAGGING, RELAYED, KEY),
    ROW("DELETE", OBJECT, TAGGING, DELETE_OBJECT_TAGGING, RELAYED, KEY),
    ROW("POST", OBJECT, RESTORE, RESTORE_OBJECT, RELAYED, KEY),
    ROW("GET", OBJECT, ACL, GET_OBJECT_ACL, RELAYED, NOTHING),
    ROW("PUT", OBJECT, ACL, PUT_OBJECT_ACL, RELAYED, KEY),
    ROW("PUT", OBJECT, LEGAL_HOLD, PUT_OBJECT_LEGAL_HOLD, RELAYED, KEY),
    ROW("PUT", OBJECT, RETENTION, PUT_OBJECT_RETENTION, RELAYED, KEY),

    ROW("POST", OBJECT, UPLOADS, CREATE_MULTIPART_UPLOAD, RELAYED, NOTHING),
    ROW("PUT", OBJECT, UPLOAD | PART, UPLOAD_PART, RELAYED, NOTHING),
    ROW("PUT", OBJECT, UPLOAD | PART | COPY, UPLOAD_PART_COPY, RELAYED, NOTHING),
    ROW("GET", OBJECT, UPLOAD, LIST_PARTS, RELAYED, NOTHING),
    ROW("POST", OBJECT, UPLOAD, COMPLETE_MULTIPART_UPLOAD, RELAYED, KEY),
    ROW("DELETE", OBJECT, UPLOAD, ABORT_MULTIPART_UPLOAD, RELAYED, NOTHING),

    ROW("GET", BUCKET, PLAIN, LIST_OBJECTS, LIST_V1, NOTHING),
    ROW("GET", BUCKET, LIST_TYPE, LIST_OBJECTS_V2, LIST_V2, NOTHING),
    ROW("GET", BUCKET, UNORDERED, LIST_OBJECTS, RELAYED, NOTHING),
    ROW("GET", BUCKET, LIST_TYPE | UNORDERED, LIST_OBJECTS_V2, RELAYED, NOTHING),
    ROW("GET", BUCKET, VERSIONS, LIST_OBJECT_VERSIONS, RELAYED, NOTHING),
    ROW("GET", BUCKET, UPLOADS, LIST_MULTIPART_UPLOADS, RELAYED, NOTHING),
    ROW("HEAD", BUCKET, PLAIN, HEAD_BUCKET, HEAD_BUCKET, NOTHING),
    ROW("GET", BUCKET, LOCATION, GET_BUCKET_LOCATION, GET_LOCATION, NOTHING),
    ROW("OPTIONS", BUCKET, PLAIN, PREFLIGHT, PREFLIGHT, NOTHING),
    ROW("POST", BUCKET, DELETE, DELETE_OBJECTS, RELAYED, BATCH),

    ROW("POST", BUCKET, PLAIN, POST_OBJECT, POST_FORM, BUCKET),
    ROW("PUT", BUCKET, PLAIN, CREATE_BUCKET, RELAYED, BUCKET),
    ROW("DELETE", BUCKET, PLAIN, DELETE_BUCKET, RELAYED, BUCKET),
    ROW("GET", BUCKET, ACL, GET_BUCKET_ACL, RELAYED, NOTHING),
    ROW("PUT", BUCKET, ACL, PUT_BUCKET_ACL, RELAYED, BUCKET),
    ROW("GET", BUCKET, TAGGING, GET_BUCKET_TAGGING, RELAYED, NOTHING),
    ROW("PUT", BUCKET, TAGGING, PUT_BUCKET_TAGGING, RELAYED, BUCKET),
    ROW("DELETE", BUCKET, TAGGING, DELETE_BUCKET_TAGGING, RELAYED, BUCKET),
    ROW("GET", BUCKET, SETTING, GET_BUCKET_SETTING, RELAYED, NOTHING),
    ROW("PUT", BUCKET, SETTING, PUT_BUCKET_SETTING, RELAYED, BUCKET),
    ROW("DELETE", BUCKET, SETTING, DELETE_BUCKET_SETTING, RELAYED, BUCKET),

    ROW("GET", SERVICE, PLAIN, LIST_BUCKETS, LIST_BUCKETS, NOTHING),
};

/* What has been learnt of a request so far. */
struct findings {
    enum operation_level level;
    bool only_reads;
    unsigned selectors;
    bool needs_origin, has_customer_key;
    bool depends_on_bucket_rules, offers_to_pay;
    bool has_extension_header;
    struct text extension_parameter, ambiguous_name, copy_source;
    struct text last_selector, unrecognised_name, protection_name;
};

static void note_unrecognised(struct findings *findings, struct text name)
{
    findings->selectors |= UNRECOGNISED;
    findings->unrecognised_name = name;
}

static const struct parameter *find_parameter(struct text name)
{
    for (size_t i = 0; name.length && i < COUNT_OF(PARAMETERS); i++)
        if (name.data[0] == PARAMETERS[i].name[0] && text_equal(name, text_of(PARAMETERS[i].name)))
            return &PARAMETERS[i];
    return NULL;
}

static bool is_copy_source(struct text name)
{
    return text_equal_nocase(name, TEXT("x-amz-copy-source"));
}

/* These have the effect of ?acl, ?retention or ?legal-hold. Many clients send a canned ACL
 * with every upload, so those that open the object to nobody else are let through. */
static bool changes_protection(struct text name, struct text value)
{
    if (text_equal_nocase(name, TEXT("x-amz-acl")))
        return value.length &&
               !headers_list_has(TEXT("private,bucket-owner-read,bucket-owner-full-control"),
                                 value);
    return text_starts_with_nocase(name, TEXT("x-amz-grant-")) ||
           text_starts_with_nocase(name, TEXT("x-amz-object-lock-")) ||
           text_equal_nocase(name, TEXT("x-amz-bypass-governance-retention"));
}

/* With these, MinIO writes or deletes other keys than the one in the path. */
static bool reaches_other_keys(struct text name)
{
    return text_starts_with_nocase(name, TEXT("x-amz-meta-snowball")) ||
           text_equal_nocase(name, TEXT("x-minio-force-delete"));
}

/* RGW reads "_" as "-", so it would act on a header that we did not recognise. */
static bool is_ambiguous(struct text name)
{
    return memchr(name.data, '_', name.length) && text_starts_with_nocase(name, TEXT("x-amz")) &&
           !text_starts_with_nocase(name, TEXT("x-amz-meta-"));
}

/* With these the answer to a read depends on bucket settings, which only the origin knows. */
static bool needs_origin(struct text name)
{
    return text_starts_with_nocase(name, TEXT("x-amz-server-side-encryption")) ||
           text_equal_nocase(name, TEXT("x-amz-expected-bucket-owner")) ||
           text_equal_nocase(name, TEXT("x-amz-request-payer"));
}

/* A header, or a parameter that stands for one. */
static void read_field(struct findings *findings, struct text name, struct text value,
                       enum field_class class)
{
    if (findings->only_reads && class == FIELD_IGNORED)
        return;
    if (is_ambiguous(name))
        findings->ambiguous_name = name;
    if (text_starts_with_nocase(name, TEXT("x-amz-server-side-encryption-customer-")))
        findings->has_customer_key = true;
    if (findings->only_reads) {
        findings->needs_origin |= class == FIELD_CONDITION || needs_origin(name);
        return;
    }
    if (reaches_other_keys(name))
        note_unrecognised(findings, name);
    if (changes_protection(name, text_trim(value)))
        findings->protection_name = name;
    if (is_copy_source(name)) {
        if (findings->selectors & COPY)
            note_unrecognised(findings, name);
        findings->selectors |= COPY;
        findings->last_selector = name;
        findings->copy_source = value.data ? value : TEXT("");
    }
}

static void read_header(struct findings *findings, struct text name, struct text value)
{
    /* A short cut for most headers of a hit, which the cache handles or nobody needs. */
    if (findings->only_reads && !field_has_vendor_prefix(name)) {
        findings->depends_on_bucket_rules |=
            name.length == strlen("origin") && text_equal_nocase(name, TEXT("origin"));
        return;
    }
    enum field_class class = field_of_header(name, findings->only_reads);
    findings->has_extension_header |= class == FIELD_EXTENSION;
    bool is_read = findings->only_reads && class != FIELD_IGNORED;
    if (is_read && text_equal_nocase(name, TEXT("x-amz-expected-bucket-owner")))
        findings->depends_on_bucket_rules = true;
    else if (is_read && text_equal_nocase(name, TEXT("x-amz-request-payer")) &&
             text_equal(value, TEXT("requester")))
        findings->offers_to_pay = true;
    else
        read_field(findings, name, value, class);
}

static void read_other_parameter(struct findings *findings, const struct uri_parameter *given)
{
    bool is_header = text_starts_with_nocase(given->name, TEXT("x-"));
    if (!is_header && signature_owns_parameter(given->name))
        return;
    enum field_class class = field_of_parameter(given->name, findings->only_reads);
    /* Without a value it may be a new subresource of a bucket. On an object it is more likely a
     * cache buster. */
    if (!is_header && findings->level != OPERATION_ON_OBJECT &&
        (!given->value.length || field_is_bucket_extension(given->name)))
        class = FIELD_EXTENSION;
    if (class == FIELD_EXTENSION && !findings->extension_parameter.data)
        findings->extension_parameter = given->name;
    if (is_header || class == FIELD_CONDITION)
        read_field(findings, given->name, given->value, class);
    else if (class == FIELD_EXTENSION)
        note_unrecognised(findings, given->name);
}

/* An origin may overlook a selector with a bad value, and take a part for a whole object. */
static bool value_selects(enum selector selector, struct text value)
{
    if (selector == LIST_TYPE)
        return text_equal(value, TEXT("2"));
    return value.length || (selector != UPLOAD && selector != PART);
}

static void read_query(struct findings *findings, const struct uri_query *query)
{
    /* With a repeated parameter, we might check one value and the origin use the other. */
    bool seen[COUNT_OF(PARAMETERS)] = {false};
    for (size_t i = 0; i < query->count; i++) {
        const struct uri_parameter *given = &query->parameters[i];
        const struct parameter *known = find_parameter(given->name);
        if (!known) {
            read_other_parameter(findings, given);
            continue;
        }
        if (seen[known - PARAMETERS] || !value_selects(known->selector, given->value))
            note_unrecognised(findings, given->name);
        if (known->selector != PLAIN)
            findings->last_selector = given->name;
        seen[known - PARAMETERS] = true;
        findings->selectors |= known->selector;
    }
}

static struct operation look_up(struct text method, const struct findings *findings)
{
    /* A preflight carries the query of the request that will follow it. */
    unsigned selectors = text_equal(method, TEXT("OPTIONS")) ? PLAIN : findings->selectors;
    for (size_t i = 0; i < COUNT_OF(ROWS); i++)
        if (ROWS[i].level == findings->level && ROWS[i].selectors == selectors &&
            text_equal(method, text_of(ROWS[i].method)))
            return (struct operation){
                .id = ROWS[i].id, .kind = ROWS[i].kind, .effect = ROWS[i].effect};
    return (struct operation){
        .id = S3_UNKNOWN,
        .deciding_name =
            selectors & UNRECOGNISED ? findings->unrecognised_name : findings->last_selector,
        .effect = findings->only_reads ? OPERATION_CHANGES_NOTHING : OPERATION_CHANGES_BUCKET,
    };
}

static bool uses_cache(enum operation_kind kind)
{
    return kind != OPERATION_LIST_BUCKETS && kind != OPERATION_PREFLIGHT &&
           kind != OPERATION_POST_FORM;
}

static bool cache_can_answer(enum operation_kind kind, const struct findings *findings)
{
    bool is_listing = kind == OPERATION_LIST_V1 || kind == OPERATION_LIST_V2;
    if (findings->has_customer_key || findings->needs_origin)
        return false;
    return kind == OPERATION_READ_OBJECT ||
           (!findings->offers_to_pay && (is_listing || !findings->depends_on_bucket_rules));
}

struct operation operation_classify(struct text method, enum operation_level level,
                                    const struct uri_query *query, const struct headers *headers)
{
    struct findings findings = {
        .level = level,
        .only_reads = text_equal(method, TEXT("GET")) || text_equal(method, TEXT("HEAD")) ||
                      text_equal(method, TEXT("OPTIONS")),
    };
    for (size_t i = 0; i < headers->count; i++)
        read_header(&findings, headers->fields[i].name, headers->fields[i].value);
    read_query(&findings, query);

    struct operation operation = look_up(method, &findings);
    operation.name = NAMES[operation.id];
    operation.changes_protection = findings.protection_name.data != NULL;
    if (operation.changes_protection)
        operation.deciding_name = findings.protection_name;
    operation.copy_source = findings.copy_source;
    operation.has_customer_key = findings.has_customer_key;
    operation.ambiguous_name = findings.ambiguous_name;
    operation.has_extension_header = findings.has_extension_header;
    operation.extension_parameter = findings.extension_parameter;
    operation.depends_on_bucket_rules = findings.depends_on_bucket_rules;
    operation.offers_to_pay = findings.offers_to_pay;
    operation.has_part_number = findings.selectors & PART;
    operation.only_reads = findings.only_reads;
    bool has_extension = findings.has_extension_header || findings.extension_parameter.data;
    if ((!cache_can_answer(operation.kind, &findings) || has_extension) &&
        uses_cache(operation.kind))
        operation.kind = OPERATION_RELAYED;
    operation.may_change_named_keys = has_extension && !findings.only_reads;
    if (operation.may_change_named_keys && operation.effect == OPERATION_CHANGES_NOTHING)
        operation.effect = OPERATION_CHANGES_KEY;
    return operation;
}

bool operation_is_listing(const struct operation *operation)
{
    return operation->id == S3_LIST_OBJECTS || operation->id == S3_LIST_OBJECTS_V2 ||
           operation->id == S3_LIST_OBJECT_VERSIONS || operation->id == S3_LIST_MULTIPART_UPLOADS;
}

static bool is_kept(struct text name, enum operation_query kept)
{
    if (signature_owns_parameter(name) || is_copy_source(name))
        return false;
    if (kept == OPERATION_QUERY_ALL || find_parameter(name))
        return true;
    enum field_class class = field_of_parameter(name, true);
    return class == FIELD_OPEN || class == FIELD_CONDITION ||
           (kept == OPERATION_QUERY_HEADERS && text_starts_with_nocase(name, TEXT("x-amz-")));
}

void operation_write_query(struct buffer *out, const struct uri_query *query,
                           enum operation_query kept)
{
    for (size_t i = 0; i < query->count; i++)
        if (is_kept(query->parameters[i].name, kept))
            uri_query_append(out, query->parameters[i].name, query->parameters[i].value);
}
