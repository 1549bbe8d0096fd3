#include "http/s3/field.h"

#include <strings.h>

#include "http/headers.h"

/* A name that ends in '*' is a prefix. The first row that matches counts. */
struct row {
    struct text name;
    enum field_class class;
};

// clang-format off
#define ROW(name, class) {{name, sizeof(name) - 1}, class}
#define IGNORED(name) ROW(name, FIELD_IGNORED)
#define OPEN(name) ROW(name, FIELD_OPEN)
#define CONDITION(name) ROW(name, FIELD_CONDITION)
#define S3(name) ROW(name, FIELD_S3)
#define EXTENSION(name) ROW(name, FIELD_EXTENSION)

/* What follows "x-amz-". */
static const struct row AMAZON_HEADERS[] = {
    /* The client's signature and framing, which we replace, and a copy source, which we rewrite */
    IGNORED("date"), IGNORED("content-sha256"), IGNORED("security-token"), IGNORED("user-agent"),
    IGNORED("te"), IGNORED("algorithm"), IGNORED("credential"), IGNORED("expires"),
    IGNORED("signedheaders"), IGNORED("signature"), IGNORED("decoded-content-length"),
    IGNORED("trailer"), IGNORED("sdk-checksum-algorithm"), IGNORED("copy-source"),
    /* Added by CloudFront */
    IGNORED("cf-id"),
    OPEN("checksum-mode"), OPEN("expected-bucket-owner"), OPEN("optional-object-attributes"),
    OPEN("server-side-encryption"),
    S3("meta-*"), S3("checksum-*"), S3("copy-source-*"), S3("if-match-*"), S3("grant-*"),
    S3("server-side-encryption-*"), S3("object-lock-*"), S3("api-version"), S3("acl"),
    S3("tagging"), S3("storage-class"), S3("metadata-directive"), S3("tagging-directive"),
    S3("request-payer"), S3("source-expected-bucket-owner"), S3("mp-object-size"),
    S3("object-attributes"), S3("max-parts"), S3("part-number-marker"), S3("write-offset-bytes"),
    S3("website-redirect-location"),
};

/* The other names with a vendor's prefix. */
static const struct row PREFIXED_HEADERS[] = {
    /* Proxies and load balancers */
    IGNORED("x-forwarded-*"), IGNORED("x-real-ip"), IGNORED("x-client-ip"),
    IGNORED("x-cluster-client-ip"), IGNORED("x-original-*"), IGNORED("x-envoy-*"),
    IGNORED("x-amzn-*"), IGNORED("x-auth-request-*"), IGNORED("x-ssl-*"), IGNORED("x-azure-*"),
    IGNORED("x-arr-*"), IGNORED("x-goog-iap-*"), IGNORED("x-goog-authenticated-user-*"),
    IGNORED("x-objcache-*"), IGNORED("cf-ray"), IGNORED("cf-connecting-*"), IGNORED("cf-ip*"),
    IGNORED("cf-visitor"), IGNORED("cf-worker"), IGNORED("cf-ew-via"), IGNORED("cf-access-*"),
    IGNORED("cf-request-id"), IGNORED("cf-warp-tag-id"),
    /* Tracing */
    IGNORED("x-request-id"), IGNORED("x-request-start"), IGNORED("x-queue-start"),
    IGNORED("x-correlation-id"), IGNORED("x-trace-id"), IGNORED("x-b3-*"),
    IGNORED("x-ot-span-context"), IGNORED("x-cloud-trace-context"), IGNORED("x-datadog-*"),
    IGNORED("x-instana-*"), IGNORED("x-newrelic-*"), IGNORED("x-ms-client-request-id"),
    IGNORED("x-goog-api-client"),
    /* Browsers, players and their scripts */
    IGNORED("x-requested-with"), IGNORED("x-client-data"), IGNORED("x-browser-*"),
    IGNORED("x-playback-session-id"), IGNORED("x-csrf-token"), IGNORED("x-xsrf-token"),
    IGNORED("x-user-agent"), IGNORED("x-host-override"),
    /* A signature for Google Cloud Storage's own API, which is an unknown key here */
    IGNORED("x-goog-algorithm"), IGNORED("x-goog-credential"), IGNORED("x-goog-date"),
    IGNORED("x-goog-expires"), IGNORED("x-goog-signedheaders"), IGNORED("x-goog-signature"),
    /* Rarer proxies and clients */
    IGNORED("x-nginx-proxy"), IGNORED("x-unique-id"), IGNORED("x-haproxy-*"), IGNORED("x-kong-*"),
    IGNORED("x-consumer-*"), IGNORED("x-replaced-path"), IGNORED("x-url-scheme"),
    IGNORED("x-bluecoat-via"), IGNORED("x-akamai-*"), IGNORED("x-fd-healthprobe"),
    IGNORED("x-ms-request-*"), IGNORED("x-dynatrace-*"), IGNORED("x-unity-version"),
    /* R2, Google Cloud Storage, Alibaba OSS, Tencent COS and NetApp StorageGRID */
    CONDITION("cf-copy-destination-if-*"), CONDITION("x-goog-if-*"),
    CONDITION("x-goog-copy-source-if-*"), CONDITION("x-goog-content-length-range"),
    CONDITION("x-goog-hash"), CONDITION("x-oss-forbid-overwrite"),
    CONDITION("x-cos-forbid-overwrite"), CONDITION("consistency-control"),
};

static const struct row PLAIN_HEADERS[] = {
    OPEN("range"), OPEN("if-match"), OPEN("if-none-match"), OPEN("if-modified-since"),
    OPEN("if-unmodified-since"), OPEN("if-range"), OPEN("origin"),
    OPEN("access-control-request-method"), OPEN("access-control-request-headers"),
    OPEN("cache-control"), OPEN("expires"), OPEN("content-type"), OPEN("content-md5"),
    OPEN("content-language"), OPEN("content-disposition"), OPEN("content-digest"),
    OPEN("repr-digest"), OPEN("digest"),
    /* This hop. The upload code writes the length and the encoding again */
    IGNORED("host"), IGNORED("authorization"), IGNORED("date"), IGNORED("content-length"),
    IGNORED("content-encoding"), IGNORED("transfer-encoding"), IGNORED("expect"),
    IGNORED("connection"), IGNORED("keep-alive"), IGNORED("te"), IGNORED("trailer"),
    IGNORED("upgrade"), IGNORED("http2-settings"), IGNORED("proxy-*"),
    /* SDKs, browsers and players */
    IGNORED("user-agent"), IGNORED("amz-sdk-*"), IGNORED("accept"), IGNORED("accept-*"),
    IGNORED("pragma"), IGNORED("referer"), IGNORED("cookie"), IGNORED("from"), IGNORED("dnt"),
    IGNORED("priority"), IGNORED("purpose"), IGNORED("save-data"), IGNORED("sec-*"),
    IGNORED("upgrade-insecure-requests"), IGNORED("postman-token"), IGNORED("aws-sdk-*"),
    IGNORED("clickhouse-request"), IGNORED("icy-metadata"), IGNORED("alt-used"),
    /* Proxies */
    IGNORED("via"), IGNORED("forwarded"), IGNORED("max-forwards"), IGNORED("cdn-loop"),
    IGNORED("early-data"), IGNORED("true-client-ip"), IGNORED("cloudfront-*"), IGNORED("fastly-*"),
    IGNORED("akamai-*"), IGNORED("l5d-*"), IGNORED("surrogate-capability"), IGNORED("x-scheme"),
    IGNORED("x-varnish"), IGNORED("x-timer"), IGNORED("front-end-https"), IGNORED("tailscale-*"),
    /* Tracing */
    IGNORED("traceparent"), IGNORED("tracestate"), IGNORED("baggage"), IGNORED("b3"),
    IGNORED("uber-trace-id"), IGNORED("uberctx-*"), IGNORED("sentry-trace"), IGNORED("newrelic"),
    IGNORED("elastic-apm-traceparent"), IGNORED("request-id"), IGNORED("request-context"),
    IGNORED("correlation-context"), IGNORED("sw8*"), IGNORED("x-dynatrace"),
    IGNORED("ot-tracer-*"), IGNORED("ot-baggage-*"), IGNORED("jaeger-*"),
    IGNORED("singularityheader"),
};

/* Parameters that change what some provider answers to a read. */
static const struct row READ_PARAMETERS[] = {
    /* AWS */
    EXTENSION("annotation"), EXTENSION("annotationName"), EXTENSION("annotation-prefix"),
    EXTENSION("max-annotation-results"),
    /* Google Cloud Storage */
    EXTENSION("generation"), EXTENSION("ifGeneration*"), EXTENSION("ifMetageneration*"),
    EXTENSION("userProject"), EXTENSION("softDeleted"),
    /* Ceph RGW, MinIO and IBM COS */
    EXTENSION("rgwx-*"), EXTENSION("layout"), EXTENSION("lambdaArn"), EXTENSION("legalHold"),
    /* Alibaba OSS, Tencent COS, Huawei OBS and Qiniu */
    EXTENSION("symlink"), EXTENSION("objectMeta"), EXTENSION("ci-process"),
    EXTENSION("imageMogr2*"), EXTENSION("imageView2*"), EXTENSION("imageInfo"),
    EXTENSION("imageAve"), EXTENSION("exif"), EXTENSION("watermark/*"), EXTENSION("x-image-*"),
    EXTENSION("attname"),
    /* Vendors' headers, as their presigned URLs carry them */
    EXTENSION("x-goog-*"), EXTENSION("x-oss-*"), EXTENSION("x-cos-*"), EXTENSION("x-obs-*"),
    EXTENSION("x-tos-*"), EXTENSION("x-bce-*"), EXTENSION("x-kss-*"), EXTENSION("x-minio-*"),
    EXTENSION("x-rgw-*"), EXTENSION("x-emc-*"), EXTENSION("x-bz-*"), EXTENSION("x-tigris-*"),
    EXTENSION("x-wasabi-*"), EXTENSION("x-ibm-*"), EXTENSION("x-scal-*"), EXTENSION("x-ntap-*"),
};

/* These mean something only without a key. On an object they are an application's own. */
static const struct row BUCKET_PARAMETERS[] = {
    EXTENSION("generation-marker"), EXTENSION("Action"), EXTENSION("session"), EXTENSION("usage"),
    EXTENSION("objs-container"), EXTENSION("metadata"), EXTENSION("events"), EXTENSION("query"),
    EXTENSION("format"), EXTENSION("search"), EXTENSION("read-stats"),
};
// clang-format on

/* Most rows differ from the name in their last letter, which saves comparing the rest. */
static bool matches(struct text pattern, struct text name)
{
    bool is_prefix = pattern.data[pattern.length - 1] == '*';
    size_t length = pattern.length - is_prefix;
    if (is_prefix ? name.length < length : name.length != length)
        return false;
    if ((pattern.data[length - 1] ^ name.data[length - 1]) & ~('a' - 'A'))
        return false;
    return strncasecmp(pattern.data, name.data, length) == 0;
}

static enum field_class find(const struct row *rows, size_t count, struct text name,
                             enum field_class otherwise)
{
    for (size_t i = 0; i < count; i++)
        if (matches(rows[i].name, name))
            return rows[i].class;
    return otherwise;
}

#define FIND(rows, name, otherwise) find(rows, COUNT_OF(rows), name, otherwise)

/* This runs for every header of every hit, so the first letter rules most names out. */
bool field_has_vendor_prefix(struct text name)
{
    switch (name.length > 2 ? name.data[0] | ('a' - 'A') : 0) {
    case 'x':
        return name.data[1] == '-' && memchr(name.data + 2, '-', name.length - 2);
    case 'c':
        return matches(TEXT("cf-*"), name) || matches(TEXT("consistency-control"), name);
    case 'i':
        return text_starts_with_nocase(name, TEXT("ibm-"));
    case 'o':
        return text_starts_with_nocase(name, TEXT("opc-"));
    default:
        return false;
    }
}

enum field_class field_of_header(struct text name, bool only_reads)
{
    if (!field_has_vendor_prefix(name))
        return FIND(PLAIN_HEADERS, name, only_reads ? FIELD_IGNORED : FIELD_EXTENSION);
    if (matches(TEXT("x-amz-*"), name))
        return FIND(AMAZON_HEADERS, text_after(name, strlen("x-amz-")), FIELD_EXTENSION);
    return FIND(PREFIXED_HEADERS, name, FIELD_EXTENSION);
}

/* S3 documents that it ignores other "x-" parameters, such as the SDKs' x-id. Some SDKs copy an
 * upload's content headers into its presigned URL, where S3 ignores them too. */
static bool is_harmless_parameter(struct text name, bool only_reads)
{
    return text_starts_with_nocase(name, TEXT("x-")) ||
           (!only_reads && headers_list_has(TEXT("content-type,content-md5,cache-control,"
                                                 "content-disposition,content-encoding,"
                                                 "content-language"),
                                            name));
}

enum field_class field_of_parameter(struct text name, bool only_reads)
{
    if (field_has_vendor_prefix(name)) {
        enum field_class class = field_of_header(name, only_reads);
        if (class != FIELD_EXTENSION || !only_reads ||
            text_starts_with_nocase(name, TEXT("x-amz-")))
            return class;
    } else if (is_harmless_parameter(name, only_reads)) {
        return FIELD_IGNORED;
    }
    return only_reads ? FIND(READ_PARAMETERS, name, FIELD_IGNORED) : FIELD_EXTENSION;
}

bool field_is_bucket_extension(struct text name)
{
    return FIND(BUCKET_PARAMETERS, name, FIELD_IGNORED) == FIELD_EXTENSION;
}
