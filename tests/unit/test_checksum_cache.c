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

/* Each block's checksum is its number. */
static void put_group(struct checksum_cache *cache, struct place place, uint32_t first)
{
    uint64_t numbers[GROUP];
    for (uint32_t i = 0; i < GROUP; i++)
        numbers[i] = first + i;
    checksum_cache_put(cache, place, first + 1, (struct text){(char *)numbers, sizeof numbers});
}

TEST(a_file_that_fits_has_the_checksum_of_every_block)
{
    const uint32_t blocks = 64 * MIB / LOGFILE_BLOCK_SIZE;
    struct checksum_cache *cache = create(64 * MIB);
    for (uint32_t first = 0; first < blocks; first += GROUP)
        put_group(cache, record, first);
    for (uint64_t block = 0; block < blocks; block++) {
        const char *found = checksum_cache_find(cache, record, (uint32_t)block);
        assert_non_null(found);
        assert_memory_equal(found, &block, sizeof block);
    }
}

TEST(a_slot_answers_only_for_the_group_that_took_it_last)
{
    struct checksum_cache *cache = create(0);
    assert_null(checksum_cache_find(cache, record, 0));
    put_group(cache, record, 0);
    assert_null(checksum_cache_find(cache, record, GROUP));
    assert_null(checksum_cache_find(cache, (struct place){record.file + 1, record.offset}, 0));
    assert_null(checksum_cache_find(cache, (struct place){record.file, record.offset + 16}, 0));
    put_group(cache, record, GROUP);
    assert_null(checksum_cache_find(cache, record, 0));
    assert_non_null(checksum_cache_find(cache, record, GROUP));
}

TEST(its_size_has_a_limit)
{
    assert_true(checksum_cache_size(1024 * GIB) <= 65 * MIB + KIB);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_file_that_fits_has_the_checksum_of_every_block),
        cmocka_unit_test(a_slot_answers_only_for_the_group_that_took_it_last),
        cmocka_unit_test(its_size_has_a_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
