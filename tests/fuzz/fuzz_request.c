/* The input is what a client sends. How it is cut into packets must make no difference. */
#include "http/request.h"
#include "tests/fuzz/fuzz.h"

static void check_head(const struct request *request)
{
    assert(text_starts_with(request->path, TEXT("/")));
    assert(request->target.length <= REQUEST_TARGET_MAX);
    assert(headers_value_is_safe(request->target) && headers_value_is_safe(request->host));
    unsigned framings = 0;
    for (size_t i = 0; i < request->headers.count; i++) {
        struct header field = request->headers.fields[i];
        assert(field.name.length && headers_value_is_safe(field.name));
        assert(!memchr(field.name.data, ' ', field.name.length));
        assert(headers_value_is_safe(field.value));
        framings += text_equal_nocase(field.name, TEXT("content-length")) ||
                    text_equal_nocase(field.name, TEXT("transfer-encoding"));
    }
    assert(framings <= 1);
    uint64_t length = 0;
    struct text stated = headers_find(&request->headers, TEXT("content-length"));
    if (headers_find(&request->headers, TEXT("transfer-encoding")).data)
        length = REQUEST_LENGTH_UNKNOWN;
    assert(!stated.data || text_to_number(stated, &length));
    assert(request->body_length == length);
}

static bool read_head(struct request *request, struct text *input, size_t step)
{
    enum request_result result = REQUEST_INCOMPLETE;
    size_t scanned = 0;
    for (size_t seen = 0; result == REQUEST_INCOMPLETE && seen < input->length; seen += step)
        result = request_find_head(text_first(*input, seen + step), &scanned, &request->fault);
    if (result == REQUEST_OK)
        result = request_parse_head(request, text_first(*input, scanned));
    assert(result != REQUEST_MALFORMED || request->fault);
    *input = text_after(*input, scanned);
    return result == REQUEST_OK;
}

static bool read_body(struct request *request, struct text *input, size_t step)
{
    for (size_t used; !request->complete; *input = text_after(*input, used))
        if (!input->length ||
            request_parse_body(request, text_first(*input, step), &used) != REQUEST_OK)
            return false;
    assert(request->body_length == REQUEST_LENGTH_UNKNOWN ||
           request->body_length == request->body.length);
    return true;
}

static void transcribe(struct text input, size_t step, struct buffer *out)
{
    struct request *request = base_zeroed(sizeof *request);
    for (request_reset(request); read_head(request, &input, step); request_reset(request)) {
        check_head(request);
        buffer_append_text(out, buffer_text(&request->head));
        if (!read_body(request, &input, step))
            break;
        buffer_append_text(out, buffer_text(&request->body));
        if (!request->keep_alive)
            break;
    }
    request_free(request);
    free(request);
}

FUZZ(input)
{
    struct buffer whole = {0}, dribbled = {0};
    transcribe(input, input.length, &whole);
    transcribe(input, 1, &dribbled);
    assert(fuzz_same(&whole, &dribbled));
    buffer_free(&whole);
    buffer_free(&dribbled);
}
