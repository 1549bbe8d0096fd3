#include "io/text.h"

struct text text_first(struct text text, size_t length)
{
    return (struct text){text.data, MIN(length, text.length)};
}

struct text text_after(struct text text, size_t length)
{
    length = MIN(length, text.length);
    return length ? (struct text){text.data + length, text.length - length} : text;
}

int text_compare(struct text a, struct text b)
{
    size_t common = MIN(a.length, b.length);
    int order = common ? memcmp(a.data, b.data, common) : 0;
    return order ? order : (a.length > b.length) - (a.length < b.length);
}

bool text_starts_with(struct text text, struct text prefix)
{
    return text_equal(text_first(text, prefix.length), prefix);
}

bool text_ends_with(struct text text, struct text suffix)
{
    return text.length >= suffix.length &&
           text_equal(text_after(text, text.length - suffix.length), suffix);
}

static int lower(char letter)
{
    return letter >= 'A' && letter <= 'Z' ? letter - 'A' + 'a' : letter;
}

bool text_equal_nocase(struct text a, struct text b)
{
    if (a.length != b.length)
        return false;
    for (size_t i = 0; i < a.length; i++)
        if (lower(a.data[i]) != lower(b.data[i]))
            return false;
    return true;
}

bool text_starts_with_nocase(struct text text, struct text prefix)
{
    return text_equal_nocase(text_first(text, prefix.length), prefix);
}

static bool is_blank(char letter)
{
    return letter == ' ' || letter == '\t';
}

struct text text_trim(struct text text)
{
    while (text.length && is_blank(text.data[0]))
        text = text_after(text, 1);
    while (text.length && is_blank(text.data[text.length - 1]))
        text.length--;
    return text;
}

struct text text_split(struct text *rest, char separator)
{
    struct text all = *rest;
    const char *found = all.length ? memchr(all.data, separator, all.length) : NULL;
    if (!found) {
        *rest = TEXT_NONE;
        return all;
    }
    size_t length = (size_t)(found - all.data);
    *rest = text_after(all, length + 1);
    return text_first(all, length);
}

bool text_to_number(struct text text, uint64_t *number)
{
    uint64_t value = 0;
    for (size_t i = 0; i < text.length; i++) {
        unsigned digit = (unsigned)(text.data[i] - '0');
        if (digit > 9 || __builtin_mul_overflow(value, 10, &value) ||
            __builtin_add_overflow(value, digit, &value))
            return false;
    }
    *number = value;
    return text.length > 0;
}

char *text_copy(struct text text)
{
    char *copy = base_zeroed(text.length + 1);
    if (text.length)
        memcpy(copy, text.data, text.length);
    return copy;
}
