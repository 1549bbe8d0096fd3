/* Random buckets and random requests, against a naive model of S3. */
#include <stdio.h>
#include <stdlib.h>

#include "http/s3/listing_fetch.h"
#include "http/s3/listing_reply.h"
#include "http/s3/xml.h"
#include "tests/unit/unit.h"

#define KEYS_MAX 40
#define NAME_SIZE 32

struct name {
    char text[NAME_SIZE];
    bool is_common_prefix;
};

struct names {
    size_t count;
    struct name at[KEYS_MAX];
};

struct view {
    struct name prefix, delimiter, after;
};

static uint64_t seed;
static struct names bucket;
static struct {
    bool encodes, repeats_prefixes;
} origin;

static size_t pick(size_t bound)
{
    return unit_random(&seed, bound);
}

static struct name name_of(struct text text)
{
    struct name name = {0};
    snprintf(name.text, sizeof name.text, "%.*s", TEXT_FORMAT(text));
    return name;
}

static struct name random_name(size_t pieces)
{
    static const char *const alphabet[] = {"a", "a", "b", "/", "/", "/", "-",
                                           "-", "0", " ", "+", "%", "&", "\xc3\xa9"};
    struct name name = {0};
    for (char *end = name.text; pieces > 0; pieces--)
        end = stpcpy(end, alphabet[pick(COUNT_OF(alphabet))]);
    return name;
}

/* Mostly the start of a real key, since other names match little. */
static struct name likely_name(size_t longest)
{
    if (bucket.count == 0 || pick(5) == 0)
        return random_name(pick(3));
    struct text key = text_of(bucket.at[pick(bucket.count)].text);
    struct text start = text_first(key, pick(longest + 1));
    return name_of(text_ends_with(start, TEXT("\xc3")) ? key : start);
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(((const struct name *)a)->text, ((const struct name *)b)->text);
}

static void add_once(struct names *names, struct name name)
{
    for (size_t i = 0; i < names->count; i++)
        if (compare_names(&names->at[i], &name) == 0)
            return;
    names->at[names->count++] = name;
    qsort(names->at, names->count, sizeof name, compare_names);
}

static void new_bucket(void)
{
    bucket.count = 0;
    for (size_t left = pick(KEYS_MAX); left > 0; left--)
        add_once(&bucket, random_name(1 + pick(6)));
    origin.encodes = pick(2);
    origin.repeats_prefixes = pick(2);
}

static struct names model_list(const struct view *view, bool repeats_prefixes)
{
    struct names names = {0};
    size_t skip = strlen(view->prefix.text), width = strlen(view->delimiter.text);
    for (size_t i = 0; i < bucket.count; i++) {
        struct name name = bucket.at[i];
        if (strncmp(name.text, view->prefix.text, skip) != 0 ||
            compare_names(&name, &view->after) <= 0)
            continue;
        char *cut = width ? strstr(name.text + skip, view->delimiter.text) : NULL;
        if (cut) {
            cut[width] = '\0';
            name.is_common_prefix = true;
        }
        if (repeats_prefixes || compare_names(&name, &view->after) > 0)
            add_once(&names, name);
    }
    return names;
}

static void origin_write_entry(struct buffer *out, const struct name *name)
{
    buffer_printf(out, name->is_common_prefix ? "<CommonPrefixes><Prefix>" : "<Contents><Key>");
    (origin.encodes ? uri_encode_component : xml_write_text)(out, text_of(name->text));
    buffer_printf(out, name->is_common_prefix ? "</Prefix></CommonPrefixes>"
                                              : "</Key><Size>1</Size></Contents>");
}

/* It sends short pages and empty ones. Its token is the number of entries that it has sent. */
static void origin_answer(struct buffer *out, struct text raw, struct view *view)
{
    static struct uri_query query;
    uint64_t sent = 0, max_keys = 0;
    assert_true(uri_query_parse(&query, raw));
    assert_true(text_to_number(uri_query_find(&query, TEXT("max-keys")), &max_keys));
    if (!text_to_number(uri_query_find(&query, TEXT("continuation-token")), &sent))
        view->after = name_of(uri_query_find(&query, TEXT("start-after")));
    view->prefix = name_of(uri_query_find(&query, TEXT("prefix")));
    view->delimiter = name_of(uri_query_find(&query, TEXT("delimiter")));

    struct names names = model_list(view, origin.repeats_prefixes);
    size_t cap = pick(12), end = MIN(sent + MIN(cap, max_keys), names.count);
    buffer_printf(out, "<ListBucketResult><IsTruncated>%s</IsTruncated>",
                  end < names.count ? "true" : "false");
    for (size_t i = sent; i < end; i++)
        origin_write_entry(out, &names.at[i]);
    buffer_printf(out, "<NextContinuationToken>%0*zu</NextContinuationToken>%s</ListBucketResult>",
                  (int)uri_query_find(&query, TEXT("continuation-token")).length + 1, end,
                  origin.encodes ? "<EncodingType>url</EncodingType>" : "");
}

/* The listing lasts until the next call with the same `bytes`. */
static struct listing fetch_listing(struct buffer *bytes, struct listing_scope scope, size_t limit)
{
    static struct buffer query, body;
    struct view view = {0};
    struct listing_fetch fetch;
    listing_fetch_start(&fetch, scope, limit, MIB);
    do {
        listing_fetch_write_query(&fetch, &query);
        body.length = 0;
        origin_answer(&body, buffer_text(&query), &view);
    } while (listing_fetch_add_page(&fetch, buffer_text(&body)) == LISTING_FETCH_MORE);
    assert_null(fetch.refusal);

    struct listing listing;
    bytes->length = 0;
    listing_fetch_finish(&fetch, bytes);
    listing_fetch_free(&fetch);
    assert_true(listing_open(&listing, buffer_text(bytes)));
    return listing;
}

/* A client that pages through one view. */
struct client {
    struct view view;
    bool is_v2, url_encoded, truncated;
    size_t max_keys, page_entries;
    struct buffer token;
    struct names seen;
};

static struct name client_decode(const struct client *client, struct text content)
{
    static struct buffer decoded;
    decoded.length = 0;
    assert_true(!client->url_encoded || uri_decode_component(&decoded, content));
    return name_of(client->url_encoded ? buffer_text(&decoded) : content);
}

static bool client_read(void *context, struct text path, struct text content)
{
    struct client *client = context;
    bool is_common_prefix = text_ends_with(path, TEXT("/CommonPrefixes/Prefix"));
    if (is_common_prefix || text_ends_with(path, TEXT("/Key"))) {
        assert_true(client->seen.count < KEYS_MAX);
        client->seen.at[client->seen.count] = client_decode(client, content);
        client->seen.at[client->seen.count++].is_common_prefix = is_common_prefix;
        client->page_entries++;
    } else if (text_ends_with(path, TEXT("/NextMarker"))) {
        client->view.after = client_decode(client, content);
    } else if (text_ends_with(path, TEXT("/NextContinuationToken"))) {
        client->token.length = 0;
        buffer_append_text(&client->token, content);
    } else if (text_ends_with(path, TEXT("/IsTruncated"))) {
        client->truncated = text_equal(content, TEXT("true"));
    }
    return true;
}

static void client_ask(const struct client *client, struct listing_request *request)
{
    static struct buffer raw;
    static struct uri_query query;
    raw.length = 0;
    buffer_printf(&raw, "max-keys=%zu%s%s", client->max_keys, client->is_v2 ? "&list-type=2" : "",
                  client->url_encoded ? "&encoding-type=url" : "");
    uri_query_append(&raw, TEXT("prefix"), text_of(client->view.prefix.text));
    uri_query_append(&raw, TEXT("delimiter"), text_of(client->view.delimiter.text));
    uri_query_append(&raw, client->is_v2 ? TEXT("start-after") : TEXT("marker"),
                     text_of(client->view.after.text));
    if (client->token.length)
        uri_query_append(&raw, TEXT("continuation-token"), buffer_text(&client->token));
    assert_true(uri_query_parse(&query, buffer_text(&raw)));
    assert_true(listing_request_parse(request, &query));
}

/* Now and then the cached listing is gone. Returns whether it gave the answer. */
static bool serve(struct buffer *out, const struct listing *cached,
                  const struct listing_request *request)
{
    static struct buffer bytes;
    out->length = 0;
    if (pick(4) && listing_reply_write(out, cached, TEXT("bucket"), request))
        return true;
    struct listing page = fetch_listing(&bytes, listing_request_scope(request), request->max_keys);
    assert_true(listing_reply_write(out, &page, TEXT("bucket"), request));
    return false;
}

static struct name random_delimiter(void)
{
    static const char *const delimiters[] = {"", "", "/", "/", "/", "-", "--", "//", "a/", " "};
    return name_of(text_of(delimiters[pick(COUNT_OF(delimiters))]));
}

/* Returns the number of pages with entries that came from `cached`. */
static size_t page_through(const struct listing *cached)
{
    static struct buffer body;
    struct client client = {.is_v2 = pick(2), .url_encoded = pick(2), .max_keys = 1 + pick(8)};
    client.view.prefix = pick(2) ? likely_name(3) : name_of(cached->scope.prefix);
    client.view.delimiter = pick(3) ? random_delimiter() : name_of(cached->scope.delimiter);
    client.view.after = pick(2) ? likely_name(8) : name_of(TEXT(""));
    struct names expected = model_list(&client.view, false);
    size_t hits = 0;
    do {
        struct listing_request request;
        client_ask(&client, &request);
        bool hit = serve(&body, cached, &request);
        size_t left = expected.count - client.seen.count;
        client.page_entries = 0;
        assert_true(xml_walk(buffer_text(&body), client_read, &client));
        assert_int_equal(client.page_entries, MIN(left, client.max_keys));
        assert_int_equal(client.truncated, left > client.max_keys);
        hits += hit && left > 0;
    } while (client.truncated);

    qsort(client.seen.at, client.seen.count, sizeof(struct name), compare_names);
    for (size_t i = 0; i < expected.count; i++) {
        assert_string_equal(client.seen.at[i].text, expected.at[i].text);
        assert_int_equal(client.seen.at[i].is_common_prefix, expected.at[i].is_common_prefix);
    }
    buffer_free(&client.token);
    return hits;
}

static struct listing random_listing(void)
{
    static struct buffer bytes;
    new_bucket();
    struct view view = {.prefix = likely_name(1), .delimiter = random_delimiter()};
    if (pick(6) == 0)
        view.after = likely_name(3);
    struct listing_scope scope = {text_of(view.prefix.text), text_of(view.delimiter.text),
                                  text_of(view.after.text)};
    return fetch_listing(&bytes, scope, pick(6) ? 1000 : 5);
}

TEST(paging_through_the_cache_gives_what_the_origin_has)
{
    size_t hits = 0;
    for (uint64_t round = 0; round < 400; round++) {
        seed = round;
        struct listing cached = random_listing();
        for (int i = 0; i < 10; i++)
            hits += page_through(&cached);
    }
    assert_true(hits > 1000);
}

TEST(a_lookup_never_contradicts_the_bucket)
{
    size_t answers[LISTING_NOT_COVERED + 1] = {0};
    for (uint64_t round = 0; round < 400; round++) {
        seed = round;
        struct listing cached = random_listing();
        for (int i = 0; i < 30; i++) {
            struct name key = likely_name(8);
            struct listing_entry entry;
            enum listing_presence answer = listing_find(&cached, text_of(key.text), &entry);
            bool exists = bsearch(&key, bucket.at, bucket.count, sizeof key, compare_names);
            assert_int_not_equal(answer, exists ? LISTING_ABSENT : LISTING_PRESENT);
            answers[answer]++;
        }
    }
    assert_true(answers[LISTING_PRESENT] > 500 && answers[LISTING_ABSENT] > 500);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(paging_through_the_cache_gives_what_the_origin_has),
        cmocka_unit_test(a_lookup_never_contradicts_the_bucket),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
