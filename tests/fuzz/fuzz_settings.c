/* The input is a settings file. It is refused with a reason, or it is read, and then reads the
 * same with a byte-order mark and CRLF. */
#include "daemon/settings/settings.h"
#include "tests/fuzz/fuzz.h"

static bool load_and_print(struct text content, struct buffer *printed)
{
    static char *const environment[] = {NULL};
    struct buffer faults = {0}, warnings = {0};
    struct settings_input input = {
        .file = "objcached.conf", .environment = environment, .content = content, .isolated = true};
    struct settings *settings = settings_load(&input, &faults, &warnings);
    bool loaded = settings != NULL;
    assert(loaded == (faults.length == 0));
    assert(strcspn(buffer_string(&faults), "\033\r") == faults.length);
    if (settings) {
        assert(settings->origin_count > 0 && settings->server.workers <= SETTINGS_WORKERS_MAX);
        uint64_t chunk_size = settings_policy(settings, TEXT("media"), TEXT("a/b.mp4"))->chunk_size;
        assert(chunk_size > 0 && chunk_size <= SETTINGS_CHUNK_SIZE_MAX);
        settings_print(settings, printed);
        settings_free(settings);
    }
    buffer_free(&faults);
    buffer_free(&warnings);
    return loaded;
}

static void write_as_windows_does(struct buffer *out, struct text content)
{
    buffer_append_text(out, TEXT("\xef\xbb\xbf"));
    while (content.data) {
        buffer_append_text(out, text_split(&content, '\n'));
        buffer_append_text(out, text_of(content.data ? "\r\n" : ""));
    }
}

FUZZ(input)
{
    struct buffer printed = {0}, other = {0}, printed_again = {0};
    if (load_and_print(input, &printed) && input.length && (unsigned char)input.data[0] < 0x80 &&
        !memchr(input.data, '\r', input.length) && !memchr(input.data, '\0', input.length)) {
        write_as_windows_does(&other, input);
        assert(load_and_print(buffer_text(&other), &printed_again));
        assert(fuzz_same(&printed, &printed_again));
    }
    buffer_free(&printed);
    buffer_free(&other);
    buffer_free(&printed_again);
}
