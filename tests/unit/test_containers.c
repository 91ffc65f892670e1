/* Tests range sets, extent maps and the cache. The first two are compared with a plain array. */
#include "base/cache.h"
#include "base/codec.h"
#include "base/io/uring.h"
#include "logging/stream/extent_map.h"

#include <criterion/criterion.h>

enum {
    SIZE = 300
};

static struct io *io;
static uint64_t random_state = 1;

static void create_io(void)
{
    struct failure failure;

    io = uring_create("test", &failure);
    cr_assert_not_null(io, "%s", failure.text);
}

static void destroy_io(void)
{
    uring_destroy(io);
}

TestSuite(containers, .init = create_io, .fini = destroy_io);

static struct range any_range(void)
{
    uint64_t start = random_next(&random_state) % SIZE;

    return (struct range){start, min_u64(start + 1 + random_next(&random_state) % 20, SIZE)};
}

static void check_set(const struct ranges *set, const bool *model, bool is_exact)
{
    for (uint64_t at = 0; at < SIZE; at++) {
        bool is_covered = ranges_cover(set, (struct range){at, at + 1});

        if (is_exact ? is_covered != model[at] : is_covered < model[at])
            cr_assert_fail("the set is wrong at %u", (unsigned)at);
    }
    for (size_t i = 1; i < set->count; i++)
        cr_assert_lt(set->items[i - 1].end, set->items[i].start);
}

Test(containers, a_range_set_is_exact_with_room_and_errs_upwards_without)
{
    struct ranges roomy, tight;
    bool model[SIZE] = {false};

    ranges_init(&roomy, io, SIZE);
    ranges_init(&tight, io, 4);
    for (int round = 0; round < 2000; round++) {
        struct range range = any_range();
        bool adds = round % 2;

        ranges_coarsen(&tight);
        (adds ? ranges_add : ranges_remove)(&roomy, range);
        (adds ? ranges_add : ranges_remove)(&tight, range);
        memset(model + range.start, adds, range.end - range.start);
        check_set(&roomy, model, true);
        check_set(&tight, model, false);
        cr_assert_eq(ranges_touch(&tight, range), adds);
    }
}

static uint64_t sequence_at(const struct extent_map *map, uint64_t offset)
{
    const struct extent *extent = extent_map_from(map, offset);

    return extent && extent->offset <= offset ? extent->sequence : 0;
}

Test(containers, an_extent_map_keeps_the_newest_record_of_each_byte)
{
    uint64_t model[SIZE] = {0};
    struct pool pool;
    struct extent_map map = {.pool = &pool};

    pool_init(&pool, io, sizeof(struct extent), SIZE + 2);
    for (uint64_t sequence = 1; sequence < 3000; sequence++) {
        struct range range = any_range();
        uint64_t clean_sequence =
                     sequence % 3 ? 0
                                  : sequence - random_next(&random_state) % min_u64(sequence, 40),
                 bytes = 0;

        if (clean_sequence)
            extent_map_carve(&map, range, clean_sequence);
        else
            extent_map_put(&map,
                           extent_new(&pool, NULL,
                                      &(struct record){RECORD_ZERO, sequence, range.start,
                                                       (uint32_t)(range.end - range.start), NULL}));
        for (uint64_t at = 0; at < SIZE; at++) {
            if (at >= range.start && at < range.end)
                model[at] = !clean_sequence ? sequence : model[at] > clean_sequence ? model[at] : 0;
            if (sequence_at(&map, at) != model[at])
                cr_assert_fail("the extent map is wrong at %u", (unsigned)at);
            bytes += model[at] != 0;
        }
        cr_assert(map.bytes == bytes && map.count == pool.used);
    }
}

static uint64_t last_prepared_end;

static void expect_in_order(struct extent *extent)
{
    cr_assert_geq(extent->offset, last_prepared_end);
    last_prepared_end = extent_end(extent);
}

Test(containers, a_merged_extent_map_lies_over_the_old_one)
{
    uint64_t model[SIZE] = {0}, sequence = 0;
    struct pool pool;
    struct extent_map old = {.pool = &pool}, new = {.pool = &pool};

    pool_init(&pool, io, sizeof(struct extent), 2 * SIZE + 2);
    for (int round = 0; round < 200; round++) {
        /* Most ranges come from a small set, so that they exactly replace earlier extents. */
        for (int count = 0; count < round % 50; count++) {
            struct range range = any_range();

            if (count % 8)
                range = range_widen((struct range){range.start, range.start + 1}, 3);
            extent_map_put(&new,
                           extent_new(&pool, NULL,
                                      &(struct record){RECORD_ZERO, ++sequence, range.start,
                                                       (uint32_t)(range.end - range.start), NULL}));
            for (uint64_t at = range.start; at < range.end; at++)
                model[at] = sequence;
        }
        last_prepared_end = 0;
        extent_map_merge(&old, &new, expect_in_order);
        cr_assert(new.count == 0 && new.bytes == 0 && old.count == pool.used);
        for (uint64_t at = 0; at < SIZE; at++) {
            if (sequence_at(&old, at) != model[at])
                cr_assert_fail("the extent map is wrong at %u", (unsigned)at);
        }
    }
    extent_map_clear(&old);
    cr_assert_eq(pool.used, 0);
}

static void read_block(struct cache *cache, struct page_pool *pages, uint64_t block)
{
    struct cache_entry *entry = cache_enter(cache, 1, block, TIER_PROBATION);

    if (entry->page)
        cache_touch(cache, entry);
    else
        entry->page = page_new(pages);
}

Test(containers, forwarded_blocks_leave_the_cache_first_and_a_scan_spares_what_was_used_twice)
{
    struct page_pool pages;
    struct cache cache;

    page_pool_init(&pages, io, 8);
    cache_init(&cache, io, 8);
    cache_enter(&cache, 2, 0, TIER_FORWARDED);
    for (uint64_t i = 0; i < 8; i++)
        read_block(&cache, &pages, i % 4);
    for (uint64_t block = 10; block < 14; block++)
        read_block(&cache, &pages, block);
    cr_assert(!cache_find(&cache, 2, 0) && cache_find(&cache, 1, 10));
    for (uint64_t half = 28; half < 200; half++)
        read_block(&cache, &pages, half / 2);
    for (uint64_t block = 0; block < 100; block++)
        cr_assert_eq(cache_find(&cache, 1, block) != NULL, block < 4 || block >= 96);
    cache_forget(&cache, 1,
                 (struct range){99 * (uint64_t)BLOCK_BYTES - 1, 99 * (uint64_t)BLOCK_BYTES});
    cr_assert(!cache_find(&cache, 1, 98) && cache_find(&cache, 1, 99));
    cache_forget(&cache, 1, RANGE_ALL);
    cr_assert_eq(pages.headers.used, 0);
}

Test(containers, the_checksum_is_crc32c)
{
    cr_assert_eq(crc32c("123456789", 9), 0xe3069283);
}
