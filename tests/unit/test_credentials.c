#include "tests/unit/unit.h"

#include "http/s3/credential_places.h"
#include "http/s3/credentials.h"

#define ENVIRONMENT(...) ((char *const *)(const char *const[]){__VA_ARGS__, NULL})
#define KEY "\"AccessKeyId\": \"ID\", \"SecretAccessKey\": \"s/+\""

static struct credentials found;
static struct buffer place;

static void assert_place(const char *expected)
{
    assert_text_equal(buffer_text(&place), expected);
    buffer_free(&place);
}

TEST(a_process_may_give_a_lasting_key_or_a_temporary_one)
{
    assert_null(credentials_parse_process(&found, TEXT("{\"Version\": 1, " KEY "}")));
    assert_string_equal(found.secret, "s/+");
    assert_string_equal(found.token, "");
    assert_int_equal(found.expires, 0);
    assert_null(credentials_parse_process(
        &found, TEXT("{\"Version\": 1, " KEY ", \"SessionToken\": \"t\", "
                     "\"Expiration\": \"1970-01-01T02:00:00.123+01:00\"}")));
    assert_string_equal(found.token, "t");
    assert_int_equal(found.expires, 3600);
}

TEST(a_bad_document_is_refused_by_its_cause)
{
    static const char *const cases[][2] = {
        {"", "not a JSON object"},
        {"[1]", "not a JSON object"},
        {"{" KEY "}", "Version"},
        {"{\"Version\": 2, " KEY "}", "Version"},
        {"{\"Version\": 1, \"AccessKeyId\": 7}", "key id is missing"},
        {"{\"Version\": 1, " KEY ", \"Expiration\": \"soon\"}", "Expiration"},
        {"{\"Version\": 1, " KEY ", \"Expiration\": 5}", "Expiration"},
        {"{\"Version\": 1, " KEY ", \"SessionToken\": \"a\\r\\nHost:b\"}", "token is malformed"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const char *fault = credentials_parse_process(&found, text_of(cases[i][0]));
        assert_true(fault && strstr(fault, cases[i][1]));
    }
    assert_non_null(credentials_parse_metadata(&found, TEXT("{\"Code\": \"Denied\", " KEY "}")));
    assert_non_null(credentials_parse_sts(&found, TEXT("<AccessKeyId>ID</AccessKeyId>")));
}

TEST(a_token_is_taken_whole_or_not_at_all)
{
    static char token[sizeof found.token];
    memset(token, 't', sizeof token);
    assert_null(credentials_set(&found, TEXT("ID"), TEXT("s"), (struct text){token, 8192}));
    assert_int_equal(strlen(found.token), 8192);
    assert_non_null(credentials_set(&found, TEXT("ID"), TEXT("s"), (struct text){token, 8193}));
}

static struct credential_profile profile_in(const char *content, enum credential_file file,
                                            const char *name)
{
    struct credential_profile profile = {0};
    credential_profile_read(&profile, text_of(content), file, text_of(name));
    return profile;
}

TEST(the_two_files_title_their_profiles_differently)
{
    const char *content = "[default]\nrole_arn=d\n[work]\nrole_arn=bare\n"
                          "[ profile  work ] ; note\nrole_arn=prefixed\n[profile workshop]\n"
                          "role_arn=other";
    assert_text_equal(profile_in(content, CREDENTIAL_FILE_CONFIG, "default").role_arn, "d");
    assert_text_equal(profile_in(content, CREDENTIAL_FILE_CONFIG, "work").role_arn, "prefixed");
    assert_text_equal(profile_in(content, CREDENTIAL_FILE_CREDENTIALS, "work").role_arn, "bare");
    assert_false(profile_in(content, CREDENTIAL_FILE_CREDENTIALS, "workshop").found);
}

TEST(a_profile_reads_the_same_however_it_was_saved)
{
    struct credential_profile profile = profile_in(
        "\xef\xbb\xbf[default]\r\n# aws_session_token = no\r\n  AWS_Access_Key_ID=ID ; mine\r\n"
        "nonsense\r\ns3 =\r\n  aws_access_key_id = nested\r\n\r\n"
        "aws_secret_access_key\t=\ta#b;c==\r\ncredential_process = one ; two\r\n",
        CREDENTIAL_FILE_CONFIG, "default");
    assert_text_equal(profile.key_id, "ID");
    assert_text_equal(profile.secret, "a#b;c==");
    assert_text_equal(profile.process, "one ; two");
    assert_null(profile.token.data);
}

TEST(a_key_is_never_put_together_from_two_files)
{
    struct credential_profile profile =
        profile_in("[default]\naws_access_key_id=A\naws_session_token=old\nrole_session_name=kept",
                   CREDENTIAL_FILE_CONFIG, "default");
    credential_profile_read(&profile, TEXT("[default]\naws_access_key_id=B"),
                            CREDENTIAL_FILE_CREDENTIALS, TEXT("default"));
    assert_text_equal(profile.key_id, "B");
    assert_null(profile.token.data);
    assert_text_equal(profile.role_session_name, "kept");
}

TEST(any_mixture_of_pieces_gives_texts_inside_the_file)
{
    static const char *const pieces[] = {"[default]", "[",        "]", "\n",          "\n",
                                         "\r",        " ",        "=", ":",           ";",
                                         "#",         "role_arn", "x", "\xef\xbb\xbf"};
    uint64_t seed = 1;
    for (int round = 0; round < 5000; round++) {
        struct buffer file = {0};
        buffer_printf(&file, "[default]\n");
        for (uint64_t left = unit_random(&seed, 30); left > 0; left--)
            buffer_printf(&file, "%s", pieces[unit_random(&seed, COUNT_OF(pieces))]);
        struct text value =
            profile_in(buffer_string(&file), CREDENTIAL_FILE_CONFIG, "default").role_arn;
        assert_true(!value.data ||
                    (value.data > file.data && !memchr(value.data, '\n', value.length) &&
                     value.data + value.length <= file.data + file.length));
        buffer_free(&file);
    }
}

TEST(the_files_are_in_the_home_directory_unless_they_are_named)
{
    credential_places_file(&place, ENVIRONMENT("HOME=/h"), CREDENTIAL_FILE_CREDENTIALS);
    assert_place("/h/.aws/credentials");
    credential_places_file(&place, ENVIRONMENT("HOME=/h", "AWS_CONFIG_FILE=~/c"),
                           CREDENTIAL_FILE_CONFIG);
    assert_place("/h/c");
    credential_places_file(&place, ENVIRONMENT("AWS_CONFIG_FILE="), CREDENTIAL_FILE_CONFIG);
    assert_place("");
}

TEST(sts_is_regional_unless_an_endpoint_is_given)
{
    credential_places_sts(&place, ENVIRONMENT("A=b"), "eu-west-1");
    assert_place("https://sts.eu-west-1.amazonaws.com/");
    credential_places_sts(&place, ENVIRONMENT("A=b"), "cn-north-1");
    assert_place("https://sts.cn-north-1.amazonaws.com.cn/");
    credential_places_sts(&place, ENVIRONMENT("AWS_ENDPOINT_URL=all.test"), "eu-west-1");
    assert_place("https://all.test");
    credential_places_sts(
        &place, ENVIRONMENT("AWS_ENDPOINT_URL=all.test", "AWS_ENDPOINT_URL_STS=http://s.test"), "");
    assert_place("http://s.test");
}

TEST(the_instance_metadata_service_has_two_addresses_and_a_switch)
{
    credential_places_instance(&place, ENVIRONMENT("A=b"));
    assert_place("http://169.254.169.254");
    credential_places_instance(&place, ENVIRONMENT("AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE=ipv6"));
    assert_place("http://[fd00:ec2::254]");
    credential_places_instance(&place, ENVIRONMENT("AWS_EC2_METADATA_DISABLED=True\n"));
    assert_place("");
}

static bool container_may_be_at(const char *url)
{
    struct buffer variable = {0};
    buffer_printf(&variable, "AWS_CONTAINER_CREDENTIALS_FULL_URI=%s", url);
    bool allowed = credential_places_container(&place, ENVIRONMENT(buffer_string(&variable)));
    assert_place(url);
    buffer_free(&variable);
    return allowed;
}

TEST(the_containers_token_goes_in_the_clear_only_to_this_host_or_its_agent)
{
    static const char *const allowed[] = {"https://any.test/c",     "http://localhost:80/c",
                                          "http://127.9.9.9/c",     "http://[::1]/",
                                          "http://169.254.170.2",   "http://169.254.170.23/c",
                                          "http://[fd00:ec2::23]/c"};
    static const char *const refused[] = {
        "http://any.test/",      "http://127.0.0.1.any.test/", "http://127.0.0.1@any.test/",
        "http://169.254.170.24", "ftp://localhost/",           "localhost/c"};
    for (size_t i = 0; i < COUNT_OF(allowed); i++)
        assert_true(container_may_be_at(allowed[i]));
    for (size_t i = 0; i < COUNT_OF(refused); i++)
        assert_false(container_may_be_at(refused[i]));
}

TEST(a_relative_uri_comes_first_and_cannot_change_the_host)
{
    assert_true(credential_places_container(
        &place, ENVIRONMENT("AWS_CONTAINER_CREDENTIALS_FULL_URI=https://any.test",
                            "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI=/v2/c")));
    assert_place("http://169.254.170.2/v2/c");
    assert_true(credential_places_container(
        &place, ENVIRONMENT("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI=@any.test")));
    assert_place("http://169.254.170.2/@any.test");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_process_may_give_a_lasting_key_or_a_temporary_one),
        cmocka_unit_test(a_bad_document_is_refused_by_its_cause),
        cmocka_unit_test(a_token_is_taken_whole_or_not_at_all),
        cmocka_unit_test(the_two_files_title_their_profiles_differently),
        cmocka_unit_test(a_profile_reads_the_same_however_it_was_saved),
        cmocka_unit_test(a_key_is_never_put_together_from_two_files),
        cmocka_unit_test(any_mixture_of_pieces_gives_texts_inside_the_file),
        cmocka_unit_test(the_files_are_in_the_home_directory_unless_they_are_named),
        cmocka_unit_test(sts_is_regional_unless_an_endpoint_is_given),
        cmocka_unit_test(the_instance_metadata_service_has_two_addresses_and_a_switch),
        cmocka_unit_test(the_containers_token_goes_in_the_clear_only_to_this_host_or_its_agent),
        cmocka_unit_test(a_relative_uri_comes_first_and_cannot_change_the_host),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
