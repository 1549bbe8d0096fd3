#include "http/s3/xml.h"

#include <expat.h>
#include <limits.h>

/* The length of the well-formed UTF-8 sequence that starts `text`, or 0. */
static size_t sequence_length(struct text text)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};
    unsigned char lead = (unsigned char)text.data[0];
    if (lead < 0x80)
        return 1;
    size_t length = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
    if (lead < 0xc0 || lead > 0xf4 || length > text.length)
        return 0;
    uint32_t point = lead & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((text.data[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (text.data[i] & 0x3f);
    }
    bool surrogate = point >= 0xd800 && point <= 0xdfff;
    return point < smallest[length] || point > 0x10ffff || surrogate ? 0 : length;
}

static void write_ascii(struct buffer *out, char letter)
{
    static const char *const entities[128] = {
        ['<'] = "&lt;", ['>'] = "&gt;", ['&'] = "&amp;", ['"'] = "&quot;", ['\''] = "&apos;",
    };
    const char *entity = entities[(unsigned char)letter];
    if (entity)
        buffer_append_text(out, text_of(entity));
    else if (letter < ' ' || letter == 0x7f)
        buffer_printf(out, "&#x%x;", (unsigned)letter);
    else
        buffer_append_char(out, letter);
}

void xml_write_text(struct buffer *out, struct text text)
{
    while (text.length) {
        size_t length = sequence_length(text);
        if (length == 1)
            write_ascii(out, text.data[0]);
        else if (length == 3 && text_starts_with(text, TEXT("\xef\xbf")) &&
                 (unsigned char)text.data[2] >= 0xbe) /* U+FFFE and U+FFFF, which XML forbids */
            buffer_printf(out, "&#x%x;", 0xffc0U | (text.data[2] & 0x3f));
        else
            buffer_append_text(out, length ? text_first(text, length) : TEXT("\xef\xbf\xbd"));
        text = text_after(text, MAX(length, 1));
    }
}

void xml_write_element(struct buffer *out, const char *name, struct text text)
{
    buffer_append_char(out, '<');
    buffer_append_text(out, text_of(name));
    buffer_append_char(out, '>');
    xml_write_text(out, text);
    buffer_append_text(out, TEXT("</"));
    buffer_append_text(out, text_of(name));
    buffer_append_char(out, '>');
}

/* `path` and `content` are stacks: each open element notes where its part of them starts. */
struct walk {
    XML_Parser parser;
    xml_visitor *visit;
    void *context;
    bool stopped; /* expat may still call a handler after it was told to stop */
    struct buffer path, content;
    size_t depth;
    struct {
        size_t path, content;
    } starts[XML_DEPTH_MAX];
};

static void stop(struct walk *walk)
{
    walk->stopped = true;
    XML_StopParser(walk->parser, XML_FALSE);
}

static void on_start(void *context, const char *name, const char **attributes)
{
    (void)attributes;
    struct walk *walk = context;
    if (walk->depth == XML_DEPTH_MAX)
        stop(walk);
    if (walk->stopped)
        return;
    walk->starts[walk->depth].path = walk->path.length;
    walk->starts[walk->depth].content = walk->content.length;
    if (walk->depth++)
        buffer_append_char(&walk->path, '/');
    const char *colon = strrchr(name, ':');
    buffer_append_text(&walk->path, text_of(colon ? colon + 1 : name));
}

static void on_characters(void *context, const char *data, int length)
{
    struct walk *walk = context;
    buffer_append(&walk->content, data, (size_t)length);
}

static void on_end(void *context, const char *name)
{
    (void)name;
    struct walk *walk = context;
    if (walk->stopped)
        return;
    size_t start = walk->starts[--walk->depth].content;
    if (!walk->visit(walk->context, buffer_text(&walk->path),
                     text_after(buffer_text(&walk->content), start)))
        stop(walk);
    walk->content.length = start;
    walk->path.length = walk->starts[walk->depth].path;
}

/* Without a DOCTYPE there are no entities to expand or to fetch. */
static void on_doctype(void *context, const char *name, const char *system_id,
                       const char *public_id, int has_subset)
{
    (void)name, (void)system_id, (void)public_id, (void)has_subset;
    stop(context);
}

bool xml_walk(struct text document, xml_visitor *visit, void *context)
{
    if (document.length == 0 || document.length > INT_MAX)
        return false;
    struct walk walk = {.parser = XML_ParserCreate(NULL), .visit = visit, .context = context};
    assert(walk.parser);
    XML_SetUserData(walk.parser, &walk);
    XML_SetElementHandler(walk.parser, on_start, on_end);
    XML_SetCharacterDataHandler(walk.parser, on_characters);
    XML_SetStartDoctypeDeclHandler(walk.parser, on_doctype);
    enum XML_Status status = XML_Parse(walk.parser, document.data, (int)document.length, XML_TRUE);
    XML_ParserFree(walk.parser);
    buffer_free(&walk.path);
    buffer_free(&walk.content);
    return status == XML_STATUS_OK && !walk.stopped;
}

struct search {
    struct text path;
    struct buffer *out;
    bool found;
};

static bool take_first(void *context, struct text path, struct text content)
{
    struct search *search = context;
    search->found = text_equal(path, search->path);
    if (search->found)
        buffer_append_text(search->out, content);
    return !search->found;
}

bool xml_find(struct text document, struct text path, struct buffer *out)
{
    struct search search = {.path = path, .out = out};
    xml_walk(document, take_first, &search);
    return search.found;
}
