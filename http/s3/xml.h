/* S3's XML: writing text safely, and reading small documents through expat. Pure. */
#pragma once

#include "io/buffer.h"

#define XML_DECLARATION "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n"
#define XML_DEPTH_MAX 16

/* Appends character data. Markup and control characters become references, as S3 writes them, and
 * bytes that are not UTF-8 become U+FFFD. */
void xml_write_text(struct buffer *out, struct text text);

/* Appends <name>text</name>. */
void xml_write_element(struct buffer *out, const char *name, struct text text);

/* Called at the end of each element with its path, such as "Error/Code", without namespace
 * prefixes, and with its own character data. Both last for the call. False stops the walk. */
typedef bool xml_visitor(void *context, struct text path, struct text content);

/* False when the document is malformed, has a DOCTYPE, is too deep, or the visitor stopped. */
bool xml_walk(struct text document, xml_visitor *visit, void *context);

/* Appends the content of the first element at `path`. False when there is none. */
bool xml_find(struct text document, struct text path, struct buffer *out);
