#include "http/s3/listing_fetch.h"
#include "http/s3/listing_reply.h"
#include "tests/unit/unit.h"

#define PAGE(truncated, content)                                               \
    TEXT("<ListBucketResult><IsTruncated>" #truncated "</IsTruncated>" content \
         "</ListBucketResult>")
#define KEY(name) "<Contents><Key>" name "</Key><Size>1</Size></Contents>"
#define FOLDER(name) "<CommonPrefixes><Prefix>" name "</Prefix></CommonPrefixes>"
#define TOKEN(token) "<NextContinuationToken>" token "</NextContinuationToken>"
#define ENCODED "<EncodingType>url</EncodingType>"

static struct listing_fetch fetch;
static struct listing listing;
static struct uri_query query;
static struct listing_request request;
static struct buffer bytes, out;

static void start(const char *prefix, const char *delimiter, size_t max_entries)
{
    listing_fetch_free(&fetch);
    struct listing_scope scope = {text_of(prefix), text_of(delimiter), TEXT_NONE};
    listing_fetch_start(&fetch, scope, max_entries, MIB);
}

/* One byte comes first, so that nothing in the listing is aligned. */
static void finish(void)
{
    bytes.length = 0;
    buffer_append_char(&bytes, 0);
    listing_fetch_finish(&fetch, &bytes);
    assert_true(listing_open(&listing, text_after(buffer_text(&bytes), 1)));
}

static void load(const char *prefix, const char *delimiter, struct text page)
{
    start(prefix, delimiter, 1000);
    assert_int_equal(listing_fetch_add_page(&fetch, page), LISTING_FETCH_ENDED);
    finish();
}

static bool parse(const char *raw)
{
    assert_true(uri_query_parse(&query, text_of(raw)));
    return listing_request_parse(&request, &query);
}

/* The reply without its envelope, or "no answer". */
static struct text reply(const char *raw)
{
    assert_true(parse(raw));
    out.length = 0;
    if (!listing_reply_write(&out, &listing, TEXT("bucket"), &request))
        return out.length ? TEXT("leftovers") : TEXT("no answer");
    struct text inner = text_of(strstr(buffer_string(&out), "<Prefix>"));
    return text_first(inner, inner.length - strlen("</ListBucketResult>"));
}

static struct text next_query(void)
{
    listing_fetch_write_query(&fetch, &out);
    return buffer_text(&out);
}

static enum listing_presence find(const char *key)
{
    struct listing_entry entry;
    return listing_find(&listing, text_of(key), &entry);
}

TEST(what_only_the_origin_can_answer_is_not_parsed)
{
    static const char *const relayed[] = {
        "versions",
        "acl",
        "list-type=1",
        "prefix=a&prefix=b",
        "max-keys=-1",
        "max-keys=",
        "max-keys=2147483648",
        "encoding-type=base64",
        "start-after=a",
        "list-type=2&marker=a",
        "list-type=2&fetch-owner=yes",
        "list-type=2&continuation-token=",
        "list-type=2&continuation-token=1ueGcxLPRx1Tr",
        "allow-unordered=true",
        "list-type=2&continuation-token=oc1-000000000000000061",
    };
    for (size_t i = 0; i < COUNT_OF(relayed); i++)
        if (parse(relayed[i]))
            fail_msg("%s was accepted", relayed[i]);
    assert_true(parse(""));
    assert_true(parse("list-type=2&delimiter=&prefix=&max-keys=5000&x-id=List&X-Amz-Signature=0"));
    assert_int_equal(request.max_keys, 1000);
}

TEST(the_longest_name_fits_a_token_and_a_longer_prefix_is_relayed)
{
    struct buffer name = {0};
    buffer_printf(&name, "%0*d", URI_KEY_MAX, 7);
    out.length = 0;
    buffer_printf(&out, "list-type=2&continuation-token=");
    listing_request_write_token(&out, buffer_text(&name));
    assert_true(parse(buffer_string(&out)));
    assert_true(text_equal(listing_request_scope(&request).after, buffer_text(&name)));
    buffer_printf(&out, "&prefix=%s/", buffer_string(&name));
    assert_false(parse(buffer_string(&out)));
    buffer_free(&name);
}

TEST(a_relayed_request_swaps_our_token_for_start_after_and_keeps_the_origins)
{
    out.length = 0;
    buffer_printf(&out, "list-type=2&start-after=a&odd=1&X-Amz-Signature=0&continuation-token=");
    listing_request_write_token(&out, TEXT("b c/"));
    assert_false(parse(buffer_string(&out)));
    out.length = 0;
    listing_request_write_relayed(&out, &query);
    assert_text_equal(buffer_text(&out),
                      "list-type=2&odd=1&X-Amz-Signature=0&start-after=b%20c%2F");

    assert_false(parse("list-type=2&start-after=a&continuation-token=theirs"));
    out.length = 0;
    listing_request_write_relayed(&out, &query);
    assert_text_equal(buffer_text(&out), "list-type=2&start-after=a&continuation-token=theirs");
}

TEST(every_parameter_is_part_of_a_requests_identity)
{
    static const char *const queries[] = {
        "",
        "prefix=a",
        "delimiter=a",
        "marker=a",
        "max-keys=1",
        "encoding-type=url",
        "list-type=2",
        "list-type=2&fetch-owner=true",
        "list-type=2&start-after=",
        "list-type=2&start-after=a",
    };
    struct buffer identities[COUNT_OF(queries)] = {0};
    for (size_t i = 0; i < COUNT_OF(queries); i++) {
        assert_true(parse(queries[i]));
        listing_request_write_identity(&identities[i], &request);
        for (size_t j = 0; j < i; j++)
            assert_false(text_equal(buffer_text(&identities[i]), buffer_text(&identities[j])));
    }
    for (size_t i = 0; i < COUNT_OF(queries); i++)
        buffer_free(&identities[i]);
}

#define TIME_AND_ETAG \
    "<LastModified>2024-05-06T07:08:09.123Z</LastModified><ETag>&quot;e&quot;</ETag>"
#define OWNER "<Owner><ID>7</ID><DisplayName>A &amp; B</DisplayName></Owner>"
#define OTHERS                                                                      \
    "<ChecksumAlgorithm>CRC32</ChecksumAlgorithm><StorageClass>COLD</StorageClass>" \
    "<RestoreStatus><A><B>1</B></A><C></C></RestoreStatus>"

TEST(a_reply_carries_all_that_the_origin_said_of_an_object)
{
    load("", "/",
         PAGE(false, FOLDER("d%20e/") "<Contents><Key>a+%2B%26</Key>" TIME_AND_ETAG OWNER
                                      "<Size>5</Size>" OTHERS "</Contents>" ENCODED));
    assert_text_equal(reply("list-type=2&delimiter=/"),
                      "<Prefix></Prefix><KeyCount>2</KeyCount><MaxKeys>1000</MaxKeys>"
                      "<Delimiter>/</Delimiter><IsTruncated>false</IsTruncated>"
                      "<Contents><Key>a +&amp;</Key>" TIME_AND_ETAG "<Size>5</Size>" OTHERS
                      "</Contents>" FOLDER("d e/"));
    assert_text_equal(reply("delimiter=/&max-keys=1&marker=%20&encoding-type=url"),
                      "<Prefix></Prefix><Marker>%20</Marker><NextMarker>a%20%2B%26</NextMarker>"
                      "<MaxKeys>1</MaxKeys><Delimiter>/</Delimiter>" ENCODED
                      "<IsTruncated>true</IsTruncated><Contents><Key>a%20%2B%26</Key>" TIME_AND_ETAG
                      "<Size>5</Size>" OTHERS OWNER "</Contents>");
    assert_text_equal(reply("list-type=2&delimiter=/&max-keys=0&start-after=a"),
                      "<Prefix></Prefix><StartAfter>a</StartAfter><KeyCount>0</KeyCount>"
                      "<MaxKeys>0</MaxKeys><Delimiter>/</Delimiter>"
                      "<IsTruncated>false</IsTruncated>");

    struct listing_entry entry;
    assert_int_equal(listing_find(&listing, TEXT("a +&"), &entry), LISTING_PRESENT);
    assert_int_equal(entry.size, 5);
    assert_text_equal(entry.etag, "\"e\"");
    assert_text_equal(entry.modified, "2024-05-06T07:08:09.123Z");
}

TEST(a_folder_knows_nothing_behind_its_common_prefixes)
{
    load("p/", "/", PAGE(false, KEY("p/") KEY("p/a") KEY("p/b+%") FOLDER("p/a/")));
    assert_int_equal(find("p/"), LISTING_PRESENT);
    assert_int_equal(find("p/a"), LISTING_PRESENT);
    assert_int_equal(find("p/b+%"), LISTING_PRESENT);
    assert_int_equal(find("p/c"), LISTING_ABSENT);
    assert_int_equal(find("p/c/d"), LISTING_ABSENT);
    assert_int_equal(find("p/a/"), LISTING_NOT_COVERED);
    assert_int_equal(find("p/a/b"), LISTING_NOT_COVERED);
    assert_int_equal(find("p"), LISTING_NOT_COVERED);
    assert_text_equal(reply("prefix=p/"), "no answer");
    assert_text_equal(reply("prefix=p/a/&delimiter=/"), "no answer");
    assert_text_equal(reply("prefix=p&delimiter=/"), "no answer");
    assert_true(text_ends_with(reply("prefix=p/b"), TEXT(KEY("p/b+%"))));
    assert_true(text_ends_with(reply("prefix=p/c/"), TEXT("false</IsTruncated>")));
    assert_text_equal(listing_folder_of(TEXT("p/a/b")), "p/a/");
    assert_text_equal(listing_folder_of(TEXT("p")), "");
}

TEST(a_listing_cut_short_proves_nothing_absent)
{
    start("", "", 2);
    assert_int_equal(listing_fetch_add_page(&fetch, PAGE(false, KEY("a") KEY("c") KEY("e"))),
                     LISTING_FETCH_FULL);
    finish();
    assert_int_equal(find("a"), LISTING_PRESENT);
    assert_int_equal(find("b"), LISTING_NOT_COVERED);
    assert_text_equal(reply("max-keys=3"), "no answer");
    assert_true(text_ends_with(reply("max-keys=2"), TEXT("true</IsTruncated>" KEY("a") KEY("c"))));

    listing_fetch_free(&fetch);
    listing_fetch_start(&fetch, (struct listing_scope){0}, 1000, 1);
    assert_int_equal(listing_fetch_add_page(&fetch, PAGE(false, KEY("a") KEY("c"))),
                     LISTING_FETCH_FULL);
}

TEST(paging_goes_on_past_short_and_empty_pages_and_leaves_no_trace_in_the_fingerprint)
{
    char whole[LISTING_FINGERPRINT];
    load("", "/", PAGE(false, KEY("a") KEY("c") FOLDER("b/")));
    memcpy(whole, listing.fingerprint.data, sizeof whole);

    start("", "/", 5);
    listing_fetch_add_page(&fetch, PAGE(true, KEY("a") FOLDER("b/") TOKEN("1+")));
    assert_text_equal(next_query(), "encoding-type=url&max-keys=3&list-type=2&fetch-owner=true"
                                    "&delimiter=%2F&continuation-token=1%2B");
    listing_fetch_add_page(&fetch, PAGE(true, "<NextMarker>b/9</NextMarker>"));
    assert_text_equal(next_query(), "encoding-type=url&max-keys=3&delimiter=%2F&marker=b%2F9");
    listing_fetch_add_page(&fetch, PAGE(false, FOLDER("b/") KEY("c")));
    finish();
    assert_memory_equal(listing.fingerprint.data, whole, sizeof whole);

    load("", "/", PAGE(false, KEY("a") KEY("d") FOLDER("b/")));
    assert_memory_not_equal(listing.fingerprint.data, whole, sizeof whole);
    assert_false(listing_open(&listing, buffer_text(&bytes)));
    assert_false(listing_open(&listing, TEXT("short")));
}

TEST(doubtful_pages_are_refused)
{
    const struct text pages[] = {
        TEXT(""),
        TEXT("<Error><IsTruncated>false</IsTruncated></Error>"),
        TEXT("<ListBucketResult></ListBucketResult>"),
        TEXT("<ListBucketResult><IsTruncated>false</IsTruncated>"),
        PAGE(maybe, ""),
        PAGE(false, KEY("p/c") KEY("p/b")),
        PAGE(false, KEY("p/a")),
        PAGE(false, FOLDER("p/c/") FOLDER("p/b/")),
        PAGE(false, KEY("q")),
        PAGE(false, KEY("p/b/c")),
        PAGE(false, FOLDER("p/b")),
        PAGE(false, KEY("")),
        PAGE(false, KEY("p/b%2") ENCODED),
        PAGE(false, "<Contents><Key>p/b</Key></Contents>"),
        PAGE(false, "<Contents><Key>p/b</Key><Key>c</Key><Size>1</Size></Contents>"),
        PAGE(false, "<EncodingType>other</EncodingType>"),
        PAGE(true, ""),
        PAGE(true, TOKEN("same")),
        PAGE(true, "<NextMarker>p/b%20</NextMarker>" ENCODED),
    };
    for (size_t i = 0; i < COUNT_OF(pages); i++) {
        start("p/", "/", 1000);
        listing_fetch_add_page(&fetch, PAGE(true, KEY("p/a") TOKEN("same")));
        if (listing_fetch_add_page(&fetch, pages[i]) != LISTING_FETCH_REFUSED || !fetch.refusal)
            fail_msg("%s was accepted", pages[i].data);
    }
}

TEST(an_origin_that_goes_in_circles_is_given_up)
{
    start("", "", 1000);
    for (int i = 0; i < 100 && fetch.state == LISTING_FETCH_MORE; i++)
        listing_fetch_add_page(&fetch, i % 2 ? PAGE(true, TOKEN("a")) : PAGE(true, TOKEN("b")));
    assert_int_equal(fetch.state, LISTING_FETCH_REFUSED);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_only_the_origin_can_answer_is_not_parsed),
        cmocka_unit_test(the_longest_name_fits_a_token_and_a_longer_prefix_is_relayed),
        cmocka_unit_test(a_relayed_request_swaps_our_token_for_start_after_and_keeps_the_origins),
        cmocka_unit_test(every_parameter_is_part_of_a_requests_identity),
        cmocka_unit_test(a_reply_carries_all_that_the_origin_said_of_an_object),
        cmocka_unit_test(a_folder_knows_nothing_behind_its_common_prefixes),
        cmocka_unit_test(a_listing_cut_short_proves_nothing_absent),
        cmocka_unit_test(
            paging_goes_on_past_short_and_empty_pages_and_leaves_no_trace_in_the_fingerprint),
        cmocka_unit_test(doubtful_pages_are_refused),
        cmocka_unit_test(an_origin_that_goes_in_circles_is_given_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
