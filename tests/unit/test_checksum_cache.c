#include "tests/unit/shared.h"

#include "shm/checksum_cache.h"

#define GROUP CHECKSUM_CACHE_GROUP

static const struct place record = {1 << 20, 100000};

static struct checksum_cache *create(uint64_t bytes)
{
    struct checksum_cache *cache = shared_memory(checksum_cache_size(bytes));
    checksum_cache_init(cache, bytes);
    return cache;
}

/* Each block's checksum is its offset in the file. */
static uint64_t checksum_of(struct place place, uint32_t block)
{
    return place.offset + block * LOGFILE_BLOCK_SIZE;
}

static void put(struct checksum_cache *cache, struct place place, uint32_t first, uint32_t end)
{
    struct buffer checksums = {0};
    for (uint32_t block = first; block < end; block++)
        buffer_append(&checksums, &(uint64_t){checksum_of(place, block)}, sizeof(uint64_t));
    checksum_cache_put(cache, place, first, buffer_text(&checksums));
    buffer_free(&checksums);
}

static bool has(const struct checksum_cache *cache, struct place place, uint32_t first)
{
    uint64_t found[2];
    if (!checksum_cache_get(cache, place, first, first + 2, (char *)found))
        return false;
    assert_int_equal(found[0], checksum_of(place, first));
    assert_int_equal(found[1], checksum_of(place, first + 1));
    return true;
}

TEST(the_records_of_a_file_that_fits_keep_every_checksum)
{
    for (uint32_t blocks = GROUP; blocks <= 64 * GROUP; blocks *= 4) {
        struct checksum_cache *cache = create(64 * MIB);
        uint32_t size = blocks * (uint32_t)LOGFILE_BLOCK_SIZE + 400;
        for (struct place place = record; place.offset < 48 * MIB; place.offset += size)
            put(cache, place, 0, blocks);
        for (struct place place = record; place.offset < 48 * MIB; place.offset += size)
            for (uint32_t block = 0; block + 1 < blocks; block++)
                assert_true(has(cache, place, block));
    }
}

TEST(a_slot_answers_only_for_the_group_that_took_it_last)
{
    struct checksum_cache *cache = create(0);
    assert_false(has(cache, record, 0));
    put(cache, record, 0, GROUP);
    assert_false(has(cache, record, GROUP - 1));
    assert_false(has(cache, (struct place){record.file + 1, record.offset}, 0));
    assert_false(has(cache, (struct place){record.file, record.offset + 16}, 0));
    put(cache, record, GROUP, GROUP + 2);
    assert_false(has(cache, record, 0));
    assert_true(has(cache, record, GROUP));
}

TEST(its_size_has_a_limit)
{
    assert_true(checksum_cache_size(1024 * GIB) <= 68 * MIB + KIB);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_records_of_a_file_that_fits_keep_every_checksum),
        cmocka_unit_test(a_slot_answers_only_for_the_group_that_took_it_last),
        cmocka_unit_test(its_size_has_a_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
