/* Each fuzz_NAME.c defines fuzz_one(), and asserts what must hold of any input. */
#pragma once

#include <assert.h>
#include <stdlib.h>

#include "http/headers.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define FUZZ(input)                                              \
    static void fuzz_one(struct text);                           \
    int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) \
    {                                                            \
        fuzz_one((struct text){(const char *)data, size});       \
        return 0;                                                \
    }                                                            \
    static void fuzz_one(struct text input)

/* Takes the next line. It is empty, and never absent, once the input has run out. */
static inline struct text fuzz_line(struct text *input)
{
    return input->data ? text_split(input, '\n') : TEXT("");
}

static inline struct text fuzz_rest(struct text input)
{
    return input.data ? input : TEXT("");
}

/* Takes "name:value" lines, up to an empty one. Values are such as the HTTP server lets through. */
static inline void fuzz_headers(struct text *input, struct headers *headers)
{
    headers->count = 0;
    for (struct text line; (line = fuzz_line(input)).length;) {
        struct text name = text_split(&line, ':');
        if (name.length && line.data && headers_value_is_safe(name) && headers_value_is_safe(line))
            headers_add(headers, name, text_trim(line));
    }
}

static inline bool fuzz_same(const struct buffer *first, const struct buffer *second)
{
    return text_equal(buffer_text(first), buffer_text(second));
}
