#include <stdio.h>
#include <stdlib.h>

#include "shm/purges.h"
#include "tests/unit/unit.h"

#define HOME TEXT("http://origin/bucket")
#define OTHER_HOME TEXT("http://origin/other")
#define SHORT_NAMES 63 /* of up to five letters from two */
#define BATCH 1000

static struct purges *purges;
static struct generations *generations;

static int tear_down(void **state)
{
    (void)state;
    free(purges);
    free(generations);
    purges = NULL;
    generations = NULL;
    return 0;
}

static int set_up(void **state)
{
    tear_down(state);
    purges = base_zeroed(purges_size());
    generations = aligned_alloc(_Alignof(struct generations), sizeof *generations);
    memset(generations, 0, sizeof *generations);
    purges_init(purges);
    return 0;
}

static uint64_t purge(struct text home, struct text name, bool is_prefix)
{
    purges_add(purges, generations, &(struct purge){purges_bucket(home), name, is_prefix, 0}, 1);
    return generations->purged;
}

static struct text short_name(uint64_t number, char letters[8])
{
    size_t length = 0;
    for (number++; number > 1; number /= 2)
        letters[length++] = number % 2 ? 'a' : '\xff';
    return (struct text){letters, length};
}

static void purge_at_random(uint64_t *seed, uint64_t model[2][SHORT_NAMES])
{
    char letters[8], other[8];
    uint64_t bucket = unit_random(seed, 2);
    struct text name = short_name(unit_random(seed, SHORT_NAMES), letters);
    bool is_prefix = unit_random(seed, 2);
    uint64_t stamp = purge(bucket ? OTHER_HOME : HOME, name, is_prefix);
    for (unsigned i = 0; i < SHORT_NAMES; i++)
        if ((is_prefix ? text_starts_with : text_equal)(short_name(i, other), name))
            model[bucket][i] = stamp;
}

TEST(the_latest_purge_of_each_key_is_that_of_a_plain_model)
{
    uint64_t seed = 1, model[2][SHORT_NAMES] = {{0}};
    char letters[8];
    for (unsigned round = 0; round < 1000; round++) {
        purge_at_random(&seed, model);
        for (unsigned i = 0; i < SHORT_NAMES; i++) {
            assert_int_equal(purges_find(purges, HOME, short_name(i, letters)), model[0][i]);
            assert_int_equal(purges_find(purges, OTHER_HOME, short_name(i, letters)), model[1][i]);
        }
    }
}

TEST(purging_everything_empties_the_table)
{
    struct buffer empty = {0}, stored = {0};
    purges_write(purges, &empty);
    purge(HOME, TEXT("film"), false);
    purges_add_everything(purges, generations);
    assert_int_equal(purges_find(purges, OTHER_HOME, TEXT("any")), generations->purged);
    purges_write(purges, &stored);
    assert_int_equal(stored.length, empty.length);
    buffer_free(&empty);
    buffer_free(&stored);
}

static struct text long_name(unsigned number, char letters[1024])
{
    return (struct text){letters, (size_t)snprintf(letters, 1024, "tmp/%u/%0900u", number, 0)};
}

TEST(a_full_table_forgets_no_purge_and_spares_other_folders)
{
    static char names[BATCH][1024];
    static struct purge batch[BATCH];
    for (unsigned round = 0; round < 4; round++) {
        for (unsigned i = 0; i < BATCH; i++)
            batch[i] =
                (struct purge){purges_bucket(HOME), long_name(4 * i + round, names[i]), 0, 0};
        purges_add(purges, generations, batch, BATCH);
    }
    for (unsigned i = 0; i < 4 * BATCH; i++)
        assert_true(purges_find(purges, HOME, long_name(i, names[0])) >= 1 + i % 4);
    assert_int_equal(purges_find(purges, HOME, TEXT("films/1")), 0);
    assert_int_equal(purges_find(purges, OTHER_HOME, long_name(1, names[0])), 0);
}

TEST(more_buckets_than_fit_become_everything)
{
    static struct purge batch[PURGES_MAX + 1];
    for (unsigned i = 0; i < COUNT_OF(batch); i++)
        batch[i] = (struct purge){i, TEXT("key"), false, 0};
    purges_add(purges, generations, batch, COUNT_OF(batch));
    assert_int_equal(purges_find(purges, HOME, TEXT("any")), 1);
}

TEST(stored_copies_merge_in_any_order_and_the_generations_move_past_them)
{
    struct buffer copies[2] = {{0}};
    uint64_t folder = purge(HOME, TEXT("logs/"), true);
    purge(HOME, TEXT("logs/1"), false);
    purges_write(purges, &copies[0]);
    uint64_t key = purge(HOME, TEXT("logs/1"), false);
    purges_write(purges, &copies[1]);
    for (unsigned first = 0; first < 2; first++) {
        set_up(NULL);
        assert_true(purges_read(purges, generations, buffer_text(&copies[first])));
        assert_true(purges_read(purges, generations, buffer_text(&copies[!first])));
        assert_int_equal(purges_find(purges, HOME, TEXT("logs/1")), key);
        assert_int_equal(purges_find(purges, HOME, TEXT("logs/2")), folder);
        assert_true(generations_now(generations) > key);
    }
    buffer_free(&copies[0]);
    buffer_free(&copies[1]);
}

TEST(a_copy_that_is_cut_or_changed_anywhere_is_refused)
{
    struct buffer stored = {0};
    purge(HOME, TEXT("film"), false);
    purges_write(purges, &stored);
    set_up(NULL);
    for (size_t i = 0; i < stored.length; i++) {
        assert_false(purges_read(purges, generations, text_first(buffer_text(&stored), i)));
        stored.data[i] ^= 1;
        assert_false(purges_read(purges, generations, buffer_text(&stored)));
        stored.data[i] ^= 1;
    }
    assert_int_equal(purges_find(purges, HOME, TEXT("film")), 0);
    buffer_free(&stored);
}

#define CASE(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        CASE(the_latest_purge_of_each_key_is_that_of_a_plain_model),
        CASE(purging_everything_empties_the_table),
        CASE(a_full_table_forgets_no_purge_and_spares_other_folders),
        CASE(more_buckets_than_fit_become_everything),
        CASE(stored_copies_merge_in_any_order_and_the_generations_move_past_them),
        CASE(a_copy_that_is_cut_or_changed_anywhere_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
