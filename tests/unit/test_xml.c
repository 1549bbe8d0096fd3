#include "http/s3/xml.h"
#include "tests/unit/unit.h"

#define REPLACED "\xef\xbf\xbd"

static struct buffer out;

static struct text written(const char *string)
{
    out.length = 0;
    xml_write_text(&out, text_of(string));
    return buffer_text(&out);
}

static bool record(void *context, struct text path, struct text content)
{
    buffer_printf(context, "%.*s=%.*s;", TEXT_FORMAT(path), TEXT_FORMAT(content));
    return !text_equal(content, TEXT("stop"));
}

static bool walk(const char *document)
{
    out.length = 0;
    return xml_walk(text_of(document), record, &out);
}

TEST(markup_and_control_characters_become_references)
{
    assert_text_equal(written("<a>&\"'\r\x01"), "&lt;a&gt;&amp;&quot;&apos;&#xd;&#x1;");
}

TEST(bytes_that_are_not_utf8_are_replaced)
{
    assert_text_equal(written("\xd7\x90\xf0\x9f\x98\x80"), "\xd7\x90\xf0\x9f\x98\x80");
    assert_text_equal(written("\xff-\xd7"), REPLACED "-" REPLACED);
    assert_text_equal(written("\xc0\xbc"), REPLACED REPLACED);
    assert_text_equal(written("\xed\xa0\x80"), REPLACED REPLACED REPLACED);
}

TEST(each_element_comes_with_its_path_and_its_own_text)
{
    assert_true(walk("<s:A xmlns:s='s3'>1<B>x&amp;<![CDATA[<]]></B>2<s:C/></s:A>"));
    assert_text_equal(buffer_text(&out), "A/B=x&<;A/C=;A=12;");
}

TEST(a_visitor_can_stop_the_walk)
{
    assert_false(walk("<A><B>stop</B><C/></A>"));
    assert_text_equal(buffer_text(&out), "A/B=stop;");
}

TEST(malformed_documents_and_doctypes_are_refused)
{
    assert_false(walk(NULL));
    assert_false(walk("<A><B></A>"));
    assert_false(walk("<A/><A/>"));
    assert_false(walk("<!DOCTYPE A [<!ENTITY e 'x'>]><A>&e;</A>"));
    assert_int_equal(out.length, 0);
}

TEST(depth_is_bounded)
{
    for (size_t depth = XML_DEPTH_MAX; depth <= XML_DEPTH_MAX + 1; depth++) {
        struct buffer document = {0};
        for (size_t i = 0; i < 2 * depth - 1; i++)
            buffer_printf(&document, i < depth - 1 ? "<A>" : i < depth ? "<A/>" : "</A>");
        assert_int_equal(walk(buffer_string(&document)), depth == XML_DEPTH_MAX);
        buffer_free(&document);
    }
}

TEST(find_takes_the_first_element_at_a_path)
{
    struct text document = TEXT("<E><X><C>0</C></X><C>1</C><C>2</C></E>");
    out.length = 0;
    assert_false(xml_find(document, TEXT("C"), &out));
    assert_true(xml_find(document, TEXT("E/C"), &out));
    assert_text_equal(buffer_text(&out), "1");
}

TEST(written_text_reads_back_the_same)
{
    static const char *const pieces[] = {"<", "&", "]]>", "\"", "\r", "\n", "\t", " ", "\xd7\x90"};
    struct buffer text = {0}, document = {0};
    uint64_t seed = 1;
    for (int round = 0; round < 1000; round++) {
        text.length = document.length = out.length = 0;
        for (uint64_t count = unit_random(&seed, 20); count; count--)
            buffer_append_text(&text, text_of(pieces[unit_random(&seed, COUNT_OF(pieces))]));
        xml_write_element(&document, "Key", buffer_text(&text));
        assert_true(xml_find(buffer_text(&document), TEXT("Key"), &out));
        assert_text_equal(buffer_text(&out), buffer_string(&text));
    }
    buffer_free(&text);
    buffer_free(&document);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(markup_and_control_characters_become_references),
        cmocka_unit_test(bytes_that_are_not_utf8_are_replaced),
        cmocka_unit_test(each_element_comes_with_its_path_and_its_own_text),
        cmocka_unit_test(a_visitor_can_stop_the_walk),
        cmocka_unit_test(malformed_documents_and_doctypes_are_refused),
        cmocka_unit_test(depth_is_bounded),
        cmocka_unit_test(find_takes_the_first_element_at_a_path),
        cmocka_unit_test(written_text_reads_back_the_same),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
