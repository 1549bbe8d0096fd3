#include "http/headers.h"

bool headers_add(struct headers *headers, struct text name, struct text value)
{
    if (headers->count == HEADERS_MAX)
        return false;
    headers->fields[headers->count++] = (struct header){name, value};
    return true;
}

struct text headers_find(const struct headers *headers, struct text name)
{
    for (size_t i = 0; i < headers->count; i++) {
        const struct header *field = &headers->fields[i];
        if (field->name.length == name.length && text_equal_nocase(field->name, name))
            return field->value;
    }
    return TEXT_NONE;
}

bool headers_list_has(struct text value, struct text element)
{
    while (value.data)
        if (text_equal_nocase(text_trim(text_split(&value, ',')), element))
            return true;
    return false;
}

bool headers_is_hop_by_hop(struct text name)
{
    return headers_list_has(TEXT("connection,keep-alive,proxy-authenticate,proxy-authorization,"
                                 "proxy-connection,te,trailer,transfer-encoding,upgrade"),
                            name);
}

bool headers_value_is_safe(struct text value)
{
    for (size_t i = 0; i < value.length; i++) {
        unsigned char byte = (unsigned char)value.data[i];
        if ((byte < ' ' && byte != '\t') || byte == 0x7f)
            return false;
    }
    return true;
}

void headers_write(struct buffer *out, struct text name, struct text value)
{
    buffer_append_text(out, name);
    buffer_append_text(out, TEXT(": "));
    buffer_append_text(out, value);
    buffer_append_text(out, TEXT("\r\n"));
}

bool headers_next(struct text *lines, struct header *field)
{
    if (lines->length == 0)
        return false;
    struct text line = text_split(lines, '\n');
    line = text_split(&line, '\r');
    field->name = text_split(&line, ':');
    field->value = line.data ? text_trim(line) : TEXT("");
    return true;
}

struct text headers_find_line(struct text lines, struct text name)
{
    for (struct header field; headers_next(&lines, &field);)
        if (text_equal_nocase(field.name, name))
            return field.value;
    return TEXT_NONE;
}

bool headers_vary_by(struct text lines, struct text name)
{
    for (struct header field; headers_next(&lines, &field);)
        if (text_equal_nocase(field.name, TEXT("vary")) && headers_list_has(field.value, name))
            return true;
    return false;
}
