/* The small things that everything else is made of: texts, buffers, lists and header fields. */
#include "http/headers.h"
#include "io/list.h"
#include "tests/unit/unit.h"

TEST(splitting_tells_an_empty_rest_from_none)
{
    struct text rest = TEXT("a,,");
    assert_text_equal(text_split(&rest, ','), "a");
    assert_text_equal(text_split(&rest, ','), "");
    assert_non_null(rest.data);
    assert_text_equal(text_split(&rest, ','), "");
    assert_null(rest.data);
}

TEST(slices_stop_at_the_end_of_a_text)
{
    assert_text_equal(text_first(TEXT("abc"), 9), "abc");
    assert_text_equal(text_after(TEXT("abc"), 9), "");
    assert_text_equal(text_trim(TEXT(" \ta b\t ")), "a b");
    assert_null(text_trim(TEXT_NONE).data);
    assert_true(text_ends_with(TEXT("abc"), TEXT("bc")));
    assert_false(text_ends_with(TEXT("bc"), TEXT("abc")));
    assert_false(text_starts_with(TEXT("ab"), TEXT("abc")));
}

TEST(texts_sort_by_unsigned_bytes_and_fold_only_letters)
{
    assert_true(text_compare(TEXT("z"), TEXT("\xd7")) < 0);
    assert_true(text_compare(TEXT("a\0"), TEXT("a")) > 0);
    assert_int_equal(text_compare(TEXT_NONE, TEXT("")), 0);
    assert_true(text_equal_nocase(TEXT("ETag"), TEXT("etag")));
    assert_false(text_equal_nocase(TEXT("["), TEXT("{")));
}

TEST(a_number_is_digits_that_fit)
{
    uint64_t number;
    assert_true(text_to_number(TEXT("18446744073709551615"), &number));
    assert_true(number == UINT64_MAX);
    const char *texts[] = {"", "18446744073709551616", "-1", "+1", " 1", "1a"};
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        assert_false(text_to_number(text_of(texts[i]), &number));
}

TEST(a_buffer_formats_numbers_hex_and_printable_text)
{
    struct buffer out = {0};
    buffer_append_number(&out, 0);
    buffer_append_number(&out, UINT64_MAX);
    buffer_append_hex(&out, "\x0f\xa0", 2);
    buffer_append_printable(&out, TEXT(" \x1b\"\\\xff"));
    assert_string_equal(buffer_string(&out), "0184467440737095516150fa0 \\x1b\\x22\\x5c\\xff");
    buffer_free(&out);
}

TEST(a_buffer_keeps_its_bytes_as_it_grows_and_drains)
{
    uint64_t seed = 1;
    for (int round = 0; round < 300; round++) {
        struct buffer buffer = {0};
        char model[10 * 200];
        size_t length = 0;
        for (int step = 0; step < 10; step++) {
            char piece[200] = {0};
            size_t added = unit_random(&seed, sizeof piece);
            memset(piece, 'a' + step, added);
            buffer_printf(&buffer, "%s", piece);
            memcpy(model + length, piece, added);
            size_t dropped = unit_random(&seed, (length + added) / 2 + 1);
            buffer_consume(&buffer, dropped);
            length = length + added - dropped;
            memmove(model, model + dropped, length);
            assert_true(text_equal(buffer_text(&buffer), (struct text){model, length}));
        }
        buffer_free(&buffer);
    }
}

TEST(a_list_keeps_its_order_through_removals_and_moves)
{
    struct list head = LIST_INIT(head), other, nodes[4] = {0};
    list_remove(&nodes[0]);
    for (size_t i = 0; i < COUNT_OF(nodes); i++)
        list_append(&head, &nodes[i]);
    list_for_each (node, &head)
        if ((node - nodes) % 2 == 0)
            list_remove(node);
    assert_false(list_linked(&nodes[2]));
    list_move(&other, &head);
    assert_true(list_empty(&head));
    assert_ptr_equal(list_shift(&other), &nodes[1]);
    assert_ptr_equal(list_shift(&other), &nodes[3]);
    assert_null(list_shift(&other));
    list_move(&other, &head);
    assert_true(list_empty(&other));
}

TEST(headers_are_bounded_and_found_in_any_case)
{
    static struct headers headers;
    for (size_t i = 0; i <= HEADERS_MAX; i++)
        assert_int_equal(headers_add(&headers, TEXT("ETag"), i ? TEXT("later") : TEXT("first")),
                         i < HEADERS_MAX);
    assert_text_equal(headers_find(&headers, TEXT("etag")), "first");
    assert_null(headers_find(&headers, TEXT("eta")).data);
}

TEST(header_values_are_read_as_lists_and_checked_for_line_ends)
{
    assert_true(headers_list_has(TEXT("a, No-Store ,b"), TEXT("no-store")));
    assert_false(headers_list_has(TEXT("no-stores"), TEXT("no-store")));
    assert_true(headers_is_hop_by_hop(TEXT("Transfer-Encoding")));
    assert_false(headers_is_hop_by_hop(TEXT("Content-Encoding")));
    assert_true(headers_value_is_safe(TEXT("a\t\xd7\x90")));
    assert_false(headers_value_is_safe(TEXT("a\r\nb: c")));
}

TEST(written_fields_read_back)
{
    struct buffer out = {0};
    headers_write(&out, TEXT("A"), TEXT("b: c"));
    headers_write(&out, TEXT("Empty"), TEXT(""));
    struct text lines = buffer_text(&out);
    struct header field;
    assert_true(headers_next(&lines, &field));
    assert_text_equal(field.value, "b: c");
    assert_true(headers_next(&lines, &field));
    assert_text_equal(field.name, "Empty");
    assert_text_equal(field.value, "");
    assert_false(headers_next(&lines, &field));
    buffer_free(&out);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(splitting_tells_an_empty_rest_from_none),
        cmocka_unit_test(slices_stop_at_the_end_of_a_text),
        cmocka_unit_test(texts_sort_by_unsigned_bytes_and_fold_only_letters),
        cmocka_unit_test(a_number_is_digits_that_fit),
        cmocka_unit_test(a_buffer_formats_numbers_hex_and_printable_text),
        cmocka_unit_test(a_buffer_keeps_its_bytes_as_it_grows_and_drains),
        cmocka_unit_test(a_list_keeps_its_order_through_removals_and_moves),
        cmocka_unit_test(headers_are_bounded_and_found_in_any_case),
        cmocka_unit_test(header_values_are_read_as_lists_and_checked_for_line_ends),
        cmocka_unit_test(written_fields_read_back),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
