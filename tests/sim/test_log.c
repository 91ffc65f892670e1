/* One log on a simulated disk, with one stream and no cluster around it. */
#include "logging/credit.h"
#include "recovery/log_file.h"
#include "tests/sim/disk.h"

#include <criterion/criterion.h>
#include <inttypes.h>

enum {
    RAM_PAGES = 4096,
    EPOCH = 1
};

static struct {
    struct sim sim;
    struct sim_memory memory;
    struct sim_host *host;
    struct page_pool pages;
    struct log_file file;
    struct log *log;
    struct streams streams;
    struct stream *stream;
    struct counters counters;
    struct scan scan;
    struct io_task watcher;
} bench;

static void ignore(struct io_task *task)
{
    (void)task;
}

static void create(void)
{
    sim_init(&bench.sim, 1, &bench.memory);
    bench.host = sim_add_host(&bench.sim, "a");
}

static void destroy(void)
{
    sim_free(&bench.sim);
    sim_memory_free(&bench.memory);
}

TestSuite(log, .init = create, .fini = destroy, .timeout = 280);

static struct sim_disk *disk(void)
{
    return disk_find(&bench.sim, "log");
}

static bool has_power(void)
{
    return !bench.sim.cut_power_at || bench.sim.disk_call_count < bench.sim.cut_power_at;
}

/* Cuts the power first, if a process is running. */
static void start(uint64_t size, uint64_t ram_pages)
{
    struct failure failure;
    struct io *io;

    sim_kill(bench.host, true);
    bench.sim.cut_power_at = 0;
    io = sim_boot(bench.host);
    bench.watcher = (struct io_task){.run = ignore};
    bench.log = io_allocate(io, sizeof *bench.log);
    page_pool_init(&bench.pages, io, LOG_PAGES_MAX + 2 * RAM_PAGES);
    cr_assert(log_file_open(&bench.file, io, "log", IO_OPEN_CREATE, "a", size, &failure), "%s",
              failure.text);
    ring_init(&bench.log->ring, io, &bench.pages, bench.file.disk.handle,
              bench.file.superblock.ring_blocks);
    log_init(bench.log, "log", 1000, &bench.counters, &bench.watcher);
    streams_init(&bench.streams, io, bench.log, ram_pages, 1, SIZE_MAX);
    cr_assert(scan_log(&bench.scan, &bench.streams, &bench.file.superblock, &failure), "%s",
              failure.text);
    log_set_chain(bench.log, bench.file.superblock.salt, bench.scan.last_crc);
    log_begin(bench.log, 1);
    bench.stream = streams_find(&bench.streams, EPOCH);
    if (!bench.stream)
        bench.stream = stream_new(&bench.streams, EPOCH, 1, MEDIUM_LOG);
}

static void run_for(uint64_t duration_ms)
{
    for (uint64_t end_us = bench.sim.now_us + 1000 * duration_ms; bench.sim.now_us < end_us;)
        sim_step(&bench.sim, end_us);
}

static void cut(void)
{
    uint64_t end_us = bench.sim.now_us + 600000000;

    stream_cut(bench.stream, false);
    while (bench.stream->is_cutting && has_power()) {
        if (bench.sim.now_us >= end_us)
            cr_assert_fail("the log is stuck, with room for %" PRIu64 " blocks",
                           ring_room(&bench.log->ring));
        sim_step(&bench.sim, end_us);
    }
}

/* Zeros as data take the simulated disk no memory. */
static void put(enum record_kind kind, uint64_t block, bool has_content)
{
    struct record record = {kind, bench.stream->last_sequence + 1, block * BLOCK_BYTES, BLOCK_BYTES,
                            NULL};

    if (bench.stream->credit == 0 && credit_top_up(bench.stream) == 0) {
        cut();
        cr_assert_gt(credit_top_up(bench.stream), 0);
    }
    if (kind == RECORD_DATA) {
        record.page = page_new(&bench.pages);
        memset(record.page->bytes, has_content ? (int)(record.sequence % 255 + 1) : 0, BLOCK_BYTES);
    }
    stream_write(bench.stream, &record);
    page_drop(record.page);
}

static void put_many(uint64_t count)
{
    for (uint64_t block = 0; block < count; block++)
        put(RECORD_DATA, block, true);
    cut();
}

/* Cut N writes hot blocks. The first few write cold ones too, and later ones release some. */
enum {
    COLD_CUTS = 12,
    COLD_PER_CUT = 10,
    HOT_COUNT = 12,
    CUT_COUNT = 150,
    BLOCK_COUNT = HOT_COUNT + COLD_CUTS * COLD_PER_CUT
};

struct picture {
    uint64_t sequence, blocks[BLOCK_COUNT]; /* the sequence number of each; 0 if it has none */
    bool is_released[BLOCK_COUNT];
};

static void play_cut(uint64_t number, struct picture *picture)
{
    for (uint64_t i = 0; i < HOT_COUNT + (number < COLD_CUTS ? COLD_PER_CUT : 0); i++) {
        uint64_t block = i < HOT_COUNT ? i : i + number * COLD_PER_CUT;

        put(i % 7 ? RECORD_DATA : RECORD_ZERO, block, true);
        picture->blocks[block] = bench.stream->last_sequence;
    }
    if (number >= COLD_CUTS && number % 4 == 0) {
        uint64_t block = HOT_COUNT + number / 4 * 3;

        stream_release(bench.stream, &(struct record){RECORD_RELEASE, picture->sequence,
                                                      block * BLOCK_BYTES, BLOCK_BYTES, NULL});
        picture->blocks[block] = 0;
        picture->is_released[block] = true;
    }
    picture->sequence = bench.stream->last_sequence;
    cut();
}

/* What is released is on the backing store, so it may leave the log before its release is there. */
static void expect_picture(const struct picture *picture, const bool *is_released)
{
    cr_assert(!bench.scan.is_damaged && bench.scan.damaged_blocks == 0);
    cr_assert_eq(stream_logged_sequence(bench.stream), picture->sequence);
    for (uint64_t block = 0; block < BLOCK_COUNT; block++) {
        const struct extent *extent = layer_from(&bench.stream->logged, block * BLOCK_BYTES);
        uint64_t found = extent && extent->offset == block * BLOCK_BYTES ? extent->sequence : 0;

        if (found != picture->blocks[block] && (found != 0 || !is_released[block]))
            cr_assert_fail("block %" PRIu64 " is that of record %" PRIu64, block, found);
    }
}

Test(log, a_power_cut_at_any_disk_call_of_two_laps_with_collection_leaves_a_whole_cut)
{
    for (uint64_t call = 1, number = 0; number < CUT_COUNT;
         call += sim_setting("SIM_SWEEP_STRIDE", 1)) {
        struct picture before = {0}, after = {0};

        sim_kill(bench.host, true);
        if (disk())
            disk_remove(disk());
        start(4 * MIB, RAM_PAGES);
        bench.sim.cut_power_at = bench.sim.disk_call_count + call;
        bench.counters = (struct counters){0};
        for (number = 0; number < CUT_COUNT && has_power(); number++) {
            before = after;
            play_cut(number, &after);
        }
        if (!bench.stream->is_cutting)
            before = after;
        start(4 * MIB, RAM_PAGES);
        expect_picture(stream_logged_sequence(bench.stream) == after.sequence ? &after : &before,
                       after.is_released);
    }
    cr_assert_gt(bench.counters.segments_collected, 31);
}

Test(log, collection_gets_past_a_long_live_stretch_with_slow_reads_and_no_read_to_spare)
{
    const uint64_t size = 512 * MIB, cold_count = size / BLOCK_BYTES * 52 / 100;

    start(size, RAM_PAGES);
    disk()->latency_us = 50;
    disk()->read_latency_us = 15000;
    while (ring_reads_left(&bench.log->ring) > 8)
        pool_take(&bench.log->ring.reads);
    for (uint64_t i = 0; i < size / BLOCK_BYTES * 6 / 5; i++)
        put(RECORD_DATA, i < cold_count ? i : i % 4000, false);
    cut();
    cr_assert_gt(bench.log->ring.tail, cold_count);
    cr_assert_eq(bench.stream->logged.count, cold_count);
}

Test(log, an_unreadable_block_costs_only_itself)
{
    start(4 * MIB, RAM_PAGES);
    put_many(100);
    run_for(1000);
    disk()->unreadable_offset = 3 * MIB;
    start(4 * MIB, RAM_PAGES);
    cr_assert(bench.stream->logged.data_count == 100 && bench.scan.damaged_blocks == 0);

    disk()->unreadable_offset =
        log_disk_offset(bench.log->ring.blocks, layer_from(&bench.stream->logged, 0)->block);
    start(4 * MIB, RAM_PAGES);
    cr_assert(bench.stream->logged.data_count == 99 && bench.stream->logged.gap_count == 1);

    /* And one that goes bad under a running log must not hold its tail for ever. */
    disk()->unreadable_offset =
        log_disk_offset(bench.log->ring.blocks,
                        layer_from(&bench.stream->logged, 50 * (uint64_t)BLOCK_BYTES)->block);
    for (int lap = 0; lap < 200; lap++)
        put_many(10);
    cr_assert(bench.stream->logged.data_count == 99 && bench.stream->logged.gap_count == 1);
}

Test(log, damage_after_an_orderly_stop_never_passes_for_a_torn_write)
{
    uint32_t block;

    start(4 * MIB, RAM_PAGES);
    put_many(10);
    block = layer_from(&bench.stream->logged, 0)->block;
    while (!log_settle(bench.log))
        run_for(1);
    disk_flip_bit(disk(), log_disk_offset(bench.log->ring.blocks, block));
    start(4 * MIB, RAM_PAGES);
    cr_assert(bench.stream->logged.count == 10 && bench.scan.damaged_blocks == 1);
}

Test(log, what_a_large_cache_has_logged_opens_with_a_small_one)
{
    uint64_t count = 0;

    start(64 * MIB, GIB / BLOCK_BYTES * 4);
    while (credit_top_up(bench.stream) > 0) {
        while (bench.stream->credit > 0)
            put(RECORD_ZERO, 2 * count++, false);
        cut();
    }
    cr_assert_gt(count, 60000);
    start(64 * MIB, 256);
    cr_assert_eq(bench.stream->logged.count, count);
}
