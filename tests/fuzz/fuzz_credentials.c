/* The input is what a provider of credentials answers, or a shared credentials file. */
#include "http/s3/credential_profile.h"
#include "http/s3/credentials.h"
#include "tests/fuzz/fuzz.h"

static void check_document(const char *(*parse)(struct credentials *, struct text),
                           struct text input)
{
    struct credentials key = {0};
    if (parse(&key, input))
        return;
    assert(key.key_id[0] && key.secret[0]);
    assert(!key.key_id[sizeof key.key_id - 1] && !key.secret[sizeof key.secret - 1] &&
           !key.token[sizeof key.token - 1]);
    assert(headers_value_is_safe(text_of(key.key_id)) && headers_value_is_safe(text_of(key.token)));
}

static void check_profile(enum credential_file file, struct text input)
{
    struct credential_profile profile = {0};
    credential_profile_read(&profile, input, file, TEXT("work"));
    struct text values[] = {profile.key_id, profile.secret, profile.token, profile.process,
                            profile.role_arn};
    for (size_t i = 0; i < COUNT_OF(values); i++) {
        if (values[i].length == 0)
            continue;
        assert(profile.found && !memchr(values[i].data, '\n', values[i].length));
        assert(values[i].data >= input.data &&
               values[i].data + values[i].length <= input.data + input.length);
    }
}

FUZZ(input)
{
    check_document(credentials_parse_process, input);
    check_document(credentials_parse_metadata, input);
    check_document(credentials_parse_sts, input);
    check_profile(CREDENTIAL_FILE_CREDENTIALS, input);
    check_profile(CREDENTIAL_FILE_CONFIG, input);
}
