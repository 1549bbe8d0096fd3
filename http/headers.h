/* The header fields of one message, in the order received. Names keep their case and are compared
 * without it. The texts point into memory that the message owns. */
#pragma once

#include "io/buffer.h"

#define HEADERS_MAX 256

struct header {
    struct text name, value;
};

struct headers {
    size_t count;
    struct header fields[HEADERS_MAX];
};

/* False when there is no room. */
bool headers_add(struct headers *headers, struct text name, struct text value);

/* The first value with that name, or an absent text. */
struct text headers_find(const struct headers *headers, struct text name);

/* Whether a comma-separated value, such as that of Cache-Control, has this element. */
bool headers_list_has(struct text value, struct text element);

/* Whether a field describes one connection or one framing, and so is never passed on. */
bool headers_is_hop_by_hop(struct text name);

/* Whether a value can go into a field as it is: it has no control byte other than a tab. */
bool headers_value_is_safe(struct text value);

/* Appends "name: value\r\n". */
void headers_write(struct buffer *out, struct text name, struct text value);

/* The first value with that name in such lines, or an absent text. */
struct text headers_find_line(struct text lines, struct text name);

/* Takes the next field off lines that headers_write() made. False at their end. */
bool headers_next(struct text *lines, struct header *field);

/* Whether a Vary header among these lines lists `name`. */
bool headers_vary_by(struct text lines, struct text name);
