/* Reads AWS's SigV4 test vectors: aws-c-auth's tests/aws-signing-test-suite/v4, in the folder that
 * the variable SIGV4_VECTORS names. */
#pragma once

#include <glob.h>
#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>

#include "http/headers.h"
#include "tests/unit/unit.h"

struct vector {
    const char *folder;
    struct text access_key_id, secret, region, service;
    bool token_is_unsigned;
    struct text method, path, query, body;
    struct headers headers;
};

static inline void vector_read_file(struct buffer *out, const char *folder, const char *name)
{
    struct buffer path = {0};
    buffer_printf(&path, "%s/%s", folder, name);
    FILE *file = fopen(buffer_string(&path), "r");
    assert_non_null(file);
    out->length = fread(buffer_reserve(out, 16 * KIB), 1, 16 * KIB, file);
    fclose(file);
    buffer_free(&path);
}

static inline void vector_parse_request(struct vector *vector, struct buffer *file)
{
    for (char *fold; (fold = memmem(file->data, file->length, "\n ", 2));)
        *fold = ' ';
    struct text rest = buffer_text(file), line = text_split(&rest, '\n');
    vector->method = text_split(&line, ' ');
    vector->query = text_first(line, line.length - strlen(" HTTP/1.1"));
    vector->path = text_split(&vector->query, '?');
    while ((line = text_split(&rest, '\n')).length) {
        struct text name = text_split(&line, ':');
        headers_add(&vector->headers, name, line);
    }
    vector->body = rest;
}

static inline struct text vector_string(json_t *object, const char *name)
{
    return text_of(json_string_value(json_object_get(object, name)));
}

static inline void vector_run(const char *folder, const char *name, void (*check)(struct vector *))
{
    struct buffer file = {0};
    vector_read_file(&file, folder, "context.json");
    json_t *context = json_loadb(file.data, file.length, 0, NULL);
    json_t *credentials = json_object_get(context, "credentials");
    struct vector vector = {
        .folder = folder,
        .access_key_id = vector_string(credentials, "access_key_id"),
        .secret = vector_string(credentials, "secret_access_key"),
        .region = vector_string(context, "region"),
        .service = vector_string(context, "service"),
        .token_is_unsigned = json_object_get(context, "omit_session_token") == json_true(),
    };
    file.length = 0;
    vector_read_file(&file, folder, name);
    vector_parse_request(&vector, &file);
    check(&vector);
    json_decref(context);
    buffer_free(&file);
}

/* Calls `check` with the request in the file `name` of each vector that applies to S3, which does
 * not normalise paths. Skips the test when there are no vectors. */
static inline void vectors_run(const char *name, void (*check)(struct vector *))
{
    const char *root = getenv("SIGV4_VECTORS");
    if (!root)
        skip();
    struct buffer pattern = {0};
    buffer_printf(&pattern, "%s/*/", root);
    glob_t folders;
    assert_int_equal(glob(buffer_string(&pattern), 0, NULL, &folders), 0);
    size_t passed = 0;
    for (size_t i = 0; i < folders.gl_pathc; i++) {
        if (text_ends_with(text_of(folders.gl_pathv[i]), TEXT("-normalized/")))
            continue;
        vector_run(folders.gl_pathv[i], name, check);
        passed++;
    }
    print_message("%zu of %zu vectors apply to S3 and behave as expected\n", passed,
                  folders.gl_pathc);
    globfree(&folders);
    buffer_free(&pattern);
}
