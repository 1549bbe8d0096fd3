#include "http/s3/listing_fetch.h"

#include "http/s3/listing_page.h"
#include "http/s3/listing_request.h"
#include "io/digest.h"

/* An origin sends empty pages while it skips deleted keys, but it may also be going in circles. */
#define EMPTY_PAGES_MAX 32

void listing_fetch_start(struct listing_fetch *fetch, struct listing_scope scope,
                         size_t max_entries, size_t max_bytes)
{
    *fetch = (struct listing_fetch){
        .max_entries = MAX(max_entries, 1),
        .max_bytes = MIN(max_bytes, LISTING_BYTES_MAX),
    };
    buffer_append_text(&fetch->scope_bytes, scope.prefix);
    buffer_append_text(&fetch->scope_bytes, scope.delimiter);
    buffer_append_text(&fetch->scope_bytes, scope.after);
    struct text copy = buffer_text(&fetch->scope_bytes);
    fetch->scope.prefix = text_first(copy, scope.prefix.length);
    copy = text_after(copy, scope.prefix.length);
    fetch->scope.delimiter = text_first(copy, scope.delimiter.length);
    fetch->scope.after = text_after(copy, scope.delimiter.length);
}

static void append_unless_empty(struct buffer *query, struct text name, struct text value)
{
    if (value.length)
        uri_query_append(query, name, value);
}

static bool is_skipping(const struct listing_fetch *fetch)
{
    return fetch->from_first_name && fetch->writer.count == 0;
}

/* With max-keys=1, MinIO may say that a listing has ended when it has not: if the prefix is itself
 * a key, or if the page starts after a folder that has a marker. */
size_t listing_fetch_page_keys(size_t wanted)
{
    return CLAMP(wanted, 2, LISTING_PAGE_KEYS);
}

void listing_fetch_write_query(const struct listing_fetch *fetch, struct buffer *query)
{
    size_t wanted = is_skipping(fetch) ? SIZE_MAX : fetch->max_entries - fetch->writer.count;
    query->length = 0;
    /* XML cannot carry every key, and one listing must serve requests with and without owners. */
    buffer_printf(query, "encoding-type=url&max-keys=%zu%s", listing_fetch_page_keys(wanted),
                  fetch->by_marker ? "" : "&list-type=2&fetch-owner=true");
    append_unless_empty(query, TEXT("prefix"), fetch->scope.prefix);
    append_unless_empty(query, TEXT("delimiter"), fetch->scope.delimiter);
    if (fetch->position.length)
        uri_query_append(query, fetch->by_marker ? TEXT("marker") : TEXT("continuation-token"),
                         buffer_text(&fetch->position));
    else if (!fetch->from_first_name)
        append_unless_empty(query, fetch->by_marker ? TEXT("marker") : TEXT("start-after"),
                            fetch->scope.after);
}

static enum listing_fetch_state refuse(struct listing_fetch *fetch, const char *why)
{
    fetch->refusal = why;
    return LISTING_FETCH_REFUSED;
}

static bool is_full(const struct listing_fetch *fetch)
{
    size_t count = fetch->writer.count;
    return count >= fetch->max_entries ||
           (count && listing_writer_size(&fetch->writer, &fetch->scope) > fetch->max_bytes);
}

static bool fits_scope(const struct listing_scope *scope, const struct listing_entry *entry)
{
    if (entry->name.length > URI_KEY_MAX || !text_starts_with(entry->name, scope->prefix))
        return false;
    size_t common = listing_roll_up(scope, entry->name).length;
    return common == (entry->is_common_prefix ? entry->name.length : 0);
}

/* Whether `second`, which sorts after `first`, comes before it if a slash is the lowest byte. */
static bool swaps_with_folders_first(struct text first, struct text second)
{
    size_t same = 0;
    while (same < first.length && first.data[same] == second.data[same])
        same++;
    return same < first.length && second.data[same] == '/';
}

/* NULL if `name` may follow `last`. With a delimiter, the order is that of our own merge. */
static const char *check_order(struct listing_fetch *fetch, struct text last, struct text name)
{
    int order = text_compare(name, last);
    if (order > 0) {
        bool may_differ = fetch->folders_first && fetch->scope.delimiter.length &&
                          swaps_with_folders_first(last, name);
        return may_differ ? "the origin may have some names in another order" : NULL;
    }
    fetch->starts_early = fetch->writer.count == 0 && !fetch->from_first_name;
    fetch->is_unsorted = order < 0 && !fetch->starts_early;
    return "the names are not in order";
}

static struct text previous_name(const struct listing_fetch *fetch)
{
    if (fetch->writer.count)
        return listing_writer_last_name(&fetch->writer);
    return fetch->from_first_name ? buffer_text(&fetch->skipped) : fetch->scope.after;
}

static enum listing_fetch_state add_entries(struct listing_fetch *fetch, struct listing_page *page)
{
    struct listing_writer *writer = &fetch->writer;
    struct listing_entry entry;
    while (listing_page_next(page, &entry)) {
        if (!fits_scope(&fetch->scope, &entry))
            return refuse(fetch, "a name does not fit the prefix and the delimiter");
        fetch->first_name = fetch->first_name ?: digest_of(entry.name).low;
        struct text last = previous_name(fetch);
        /* Some origins repeat the common prefix that a page starts in. */
        if (entry.is_common_prefix && text_starts_with(last, entry.name))
            continue;
        const char *fault = check_order(fetch, last, entry.name);
        if (fault)
            return refuse(fetch, fault);
        if (text_compare(entry.name, fetch->scope.after) <= 0) {
            fetch->skipped.length = 0;
            buffer_append_text(&fetch->skipped, entry.name);
            continue;
        }
        if (is_full(fetch))
            return LISTING_FETCH_FULL;
        listing_writer_add(writer, &entry);
    }
    if (!page->truncated)
        return LISTING_FETCH_ENDED;
    return is_full(fetch) ? LISTING_FETCH_FULL : LISTING_FETCH_MORE;
}

/* AWS encodes NextMarker and RGW does not, so it serves only where there is no new name to go on
 * from, and only if it reads the same either way. */
static struct text next_marker(const struct listing_fetch *fetch, const struct listing_page *page)
{
    if (fetch->empty_pages == 0 && fetch->writer.count)
        return listing_writer_last_name(&fetch->writer);
    struct text marker = buffer_text(&page->next_marker);
    bool has_escapes =
        memchr(marker.data, '%', marker.length) || memchr(marker.data, '+', marker.length);
    return page->url_encoded && has_escapes ? TEXT_NONE : marker;
}

static enum listing_fetch_state move_to_next_page(struct listing_fetch *fetch,
                                                  const struct listing_page *page)
{
    fetch->by_marker = page->next_token.length == 0;
    struct text next = fetch->by_marker ? next_marker(fetch, page) : buffer_text(&page->next_token);
    if (next.length == 0 || next.length > LISTING_FIELD_MAX)
        return refuse(fetch, "a truncated page does not say where to continue");
    if (fetch->empty_pages > EMPTY_PAGES_MAX ||
        (fetch->empty_pages && text_equal(next, buffer_text(&fetch->position))))
        return refuse(fetch, "the pages make no progress");
    fetch->position.length = 0;
    buffer_append_text(&fetch->position, next);
    return LISTING_FETCH_MORE;
}

static enum listing_fetch_state add_page(struct listing_fetch *fetch, struct listing_page *page)
{
    size_t before = fetch->writer.count;
    enum listing_fetch_state state = add_entries(fetch, page);
    bool skipped = is_skipping(fetch) && (page->objects.length || page->prefixes.length);
    fetch->empty_pages = fetch->writer.count == before && !skipped ? fetch->empty_pages + 1 : 0;
    fetch->ignores_encoding = !page->url_encoded;
    fetch->echoes_plus = memchr(buffer_text(&page->prefix).data, '+', page->prefix.length);
    fetch->echoes_raw_prefix =
        page->url_encoded && text_equal(buffer_text(&page->prefix), fetch->scope.prefix);
    return state == LISTING_FETCH_MORE ? move_to_next_page(fetch, page) : state;
}

enum listing_fetch_state listing_fetch_add_page(struct listing_fetch *fetch, struct text body)
{
    assert(fetch->state == LISTING_FETCH_MORE);
    struct listing_page page = {0};
    fetch->state = listing_page_parse(&page, body)
                       ? add_page(fetch, &page)
                       : refuse(fetch, "the reply is not a well-formed listing");
    listing_page_free(&page);
    return fetch->state;
}

void listing_fetch_finish(const struct listing_fetch *fetch, struct buffer *out)
{
    assert(fetch->state != LISTING_FETCH_REFUSED);
    listing_writer_finish(&fetch->writer, &fetch->scope, fetch->state != LISTING_FETCH_ENDED, out);
}

void listing_fetch_free(struct listing_fetch *fetch)
{
    buffer_free(&fetch->scope_bytes);
    buffer_free(&fetch->position);
    buffer_free(&fetch->skipped);
    listing_writer_free(&fetch->writer);
}
