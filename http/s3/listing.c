#include "http/s3/listing.h"

#include <openssl/sha.h>

/* The bytes are: the fingerprint, this header, the scope's three texts, the strings, the rows. */
struct header {
    uint32_t prefix, delimiter, after, strings; /* lengths */
    uint32_t count, truncated;
};

/* It has no padding, so that equal listings are equal bytes. */
struct row {
    uint64_t size;
    uint32_t name, owner, others; /* offsets; the time and the ETag follow the name */
    uint16_t name_length, modified_length, etag_length, owner_length, others_length;
    uint16_t is_common_prefix;
};

static struct text take(struct text *rest, size_t length)
{
    struct text first = text_first(*rest, length);
    *rest = text_after(*rest, length);
    return first;
}

bool listing_open(struct listing *listing, struct text bytes)
{
    struct header header;
    if (bytes.length < LISTING_FINGERPRINT + sizeof header)
        return false;
    listing->fingerprint = take(&bytes, LISTING_FINGERPRINT);
    memcpy(&header, take(&bytes, sizeof header).data, sizeof header);
    size_t texts = (size_t)header.prefix + header.delimiter + header.after + header.strings;
    if (bytes.length != texts + header.count * sizeof(struct row))
        return false;
    listing->scope.prefix = take(&bytes, header.prefix);
    listing->scope.delimiter = take(&bytes, header.delimiter);
    listing->scope.after = take(&bytes, header.after);
    listing->strings = take(&bytes, header.strings);
    listing->rows = bytes;
    listing->count = header.count;
    listing->truncated = header.truncated;
    return true;
}

static struct text slice(struct text strings, size_t offset, size_t length)
{
    return text_first(text_after(strings, offset), length);
}

static struct row row_at(const struct listing *listing, size_t index)
{
    struct row row;
    assert(index < listing->count);
    memcpy(&row, listing->rows.data + index * sizeof row, sizeof row);
    return row;
}

struct listing_entry listing_at(const struct listing *listing, size_t index)
{
    struct row row = row_at(listing, index);
    struct text own = text_after(listing->strings, row.name);
    struct listing_entry entry = {
        .is_common_prefix = row.is_common_prefix,
        .size = row.size,
        .owner = slice(listing->strings, row.owner, row.owner_length),
        .others = slice(listing->strings, row.others, row.others_length),
    };
    entry.name = take(&own, row.name_length);
    entry.modified = take(&own, row.modified_length);
    entry.etag = take(&own, row.etag_length);
    return entry;
}

static size_t bisect(const struct listing *listing, struct text name, bool past)
{
    size_t low = 0, high = listing->count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        struct row row = row_at(listing, middle);
        struct text other = slice(listing->strings, row.name, row.name_length);
        if (text_compare(other, name) < 0 || (past && text_starts_with(other, name)))
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

size_t listing_seek(const struct listing *listing, struct text name)
{
    return bisect(listing, name, false);
}

size_t listing_seek_past(const struct listing *listing, struct text prefix)
{
    return bisect(listing, prefix, true);
}

static bool find_name(const struct listing *listing, struct text name, struct listing_entry *entry)
{
    size_t index = listing_seek(listing, name);
    if (index == listing->count)
        return false;
    *entry = listing_at(listing, index);
    return text_equal(entry->name, name);
}

struct text listing_roll_up(const struct listing_scope *scope, struct text name)
{
    struct text rest = text_after(name, scope->prefix.length), delimiter = scope->delimiter;
    if (delimiter.length == 0 || rest.length == 0)
        return TEXT_NONE;
    const char *found = memmem(rest.data, rest.length, delimiter.data, delimiter.length);
    return found ? text_first(name, (size_t)(found - name.data) + delimiter.length) : TEXT_NONE;
}

bool listing_hides(const struct listing *listing, struct text name)
{
    if (!text_starts_with(name, listing->scope.prefix))
        return false;
    struct listing_entry entry;
    struct text common = listing_roll_up(&listing->scope, name);
    return common.data && find_name(listing, common, &entry);
}

enum listing_presence listing_find(const struct listing *listing, struct text key,
                                   struct listing_entry *entry)
{
    if (!text_starts_with(key, listing->scope.prefix) || listing_hides(listing, key))
        return LISTING_NOT_COVERED;
    if (find_name(listing, key, entry))
        return LISTING_PRESENT;
    return listing_is_complete(listing) ? LISTING_ABSENT : LISTING_NOT_COVERED;
}

struct text listing_folder_of(struct text name)
{
    while (name.length && name.data[name.length - 1] != '/')
        name.length--;
    return name;
}

static struct text text_at(const struct listing_writer *writer, struct listing_span span)
{
    return slice(buffer_text(&writer->strings), span.offset, span.length);
}

static struct listing_span store(struct listing_writer *writer, struct text text)
{
    assert(text.length <= LISTING_FIELD_MAX && writer->strings.length <= UINT32_MAX - text.length);
    struct listing_span span = {(uint32_t)writer->strings.length, (uint32_t)text.length};
    buffer_append_text(&writer->strings, text);
    return span;
}

static uint32_t store_once(struct listing_writer *writer, struct text text)
{
    if (text.length == 0)
        return 0;
    for (size_t i = 0; i < COUNT_OF(writer->recent); i++)
        if (text_equal(text_at(writer, writer->recent[i]), text))
            return writer->recent[i].offset;
    struct listing_span span = store(writer, text);
    writer->recent[writer->next_recent++ % COUNT_OF(writer->recent)] = span;
    return span.offset;
}

void listing_writer_add(struct listing_writer *writer, const struct listing_entry *entry)
{
    assert(text_compare(listing_writer_last_name(writer), entry->name) < 0);
    writer->last_name = store(writer, entry->name);
    store(writer, entry->modified);
    store(writer, entry->etag);
    struct row row = {
        .size = entry->size,
        .name = writer->last_name.offset,
        .name_length = (uint16_t)entry->name.length,
        .modified_length = (uint16_t)entry->modified.length,
        .etag_length = (uint16_t)entry->etag.length,
        .owner_length = (uint16_t)entry->owner.length,
        .others_length = (uint16_t)entry->others.length,
        .is_common_prefix = entry->is_common_prefix,
    };
    row.owner = store_once(writer, entry->owner);
    row.others = store_once(writer, entry->others);
    buffer_append(&writer->rows, &row, sizeof row);
    writer->count++;
}

struct text listing_writer_last_name(const struct listing_writer *writer)
{
    return text_at(writer, writer->last_name);
}

size_t listing_writer_size(const struct listing_writer *writer, const struct listing_scope *scope)
{
    return LISTING_FINGERPRINT + sizeof(struct header) + scope->prefix.length +
           scope->delimiter.length + scope->after.length + writer->strings.length +
           writer->rows.length;
}

void listing_writer_finish(const struct listing_writer *writer, const struct listing_scope *scope,
                           bool truncated, struct buffer *out)
{
    struct header header = {
        .prefix = (uint32_t)scope->prefix.length,
        .delimiter = (uint32_t)scope->delimiter.length,
        .after = (uint32_t)scope->after.length,
        .strings = (uint32_t)writer->strings.length,
        .count = (uint32_t)writer->count,
        .truncated = truncated,
    };
    buffer_reserve(out, listing_writer_size(writer, scope));
    out->length += LISTING_FINGERPRINT;
    size_t start = out->length;
    buffer_append(out, &header, sizeof header);
    buffer_append_text(out, scope->prefix);
    buffer_append_text(out, scope->delimiter);
    buffer_append_text(out, scope->after);
    buffer_append_text(out, buffer_text(&writer->strings));
    buffer_append_text(out, buffer_text(&writer->rows));

    /* Clients choose the names, so the digest has to resist collisions. */
    unsigned char digest[SHA256_DIGEST_LENGTH];
    SHA256((const unsigned char *)out->data + start, out->length - start, digest);
    memcpy(out->data + start - LISTING_FINGERPRINT, digest, LISTING_FINGERPRINT);
}

void listing_writer_free(struct listing_writer *writer)
{
    buffer_free(&writer->strings);
    buffer_free(&writer->rows);
}
