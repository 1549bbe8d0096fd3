/* A borrowed run of bytes. It owns nothing and need not end in NUL. NULL data means "absent",
 * which some callers tell apart from "empty". */
#pragma once

#include <string.h>

#include "io/base.h"

struct text {
    const char *data;
    size_t length;
};

#define TEXT(literal) ((struct text){"" literal, sizeof(literal) - 1})
#define TEXT_NONE ((struct text){NULL, 0})
/* The two arguments of "%.*s". */
#define TEXT_FORMAT(text) (int)(text).length, (text).data ? (text).data : ""

static inline struct text text_of(const char *string)
{
    return (struct text){string, string ? strlen(string) : 0};
}

static inline bool text_equal(struct text a, struct text b)
{
    return a.length == b.length && (a.length == 0 || memcmp(a.data, b.data, a.length) == 0);
}

/* The first `length` bytes, and what follows them. Both stop at the end of the text. */
struct text text_first(struct text text, size_t length);
struct text text_after(struct text text, size_t length);

/* Byte order, as S3 sorts keys. */
int text_compare(struct text a, struct text b);
bool text_starts_with(struct text text, struct text prefix);
bool text_ends_with(struct text text, struct text suffix);
bool text_equal_nocase(struct text a, struct text b);
bool text_starts_with_nocase(struct text text, struct text prefix);

/* Without spaces and tabs at either end. */
struct text text_trim(struct text text);

/* Returns what precedes the first `separator` and leaves what follows it in `rest`. With no
 * separator it returns everything and makes `rest` absent, which ends `while (rest.data)`. */
struct text text_split(struct text *rest, char separator);

/* Decimal digits and nothing else. False on overflow. */
bool text_to_number(struct text text, uint64_t *number);

/* A NUL-terminated copy for the caller to free. */
char *text_copy(struct text text);
