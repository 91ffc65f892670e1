/* Tests one log on a simulated disk, with one stream and no cluster. */
#include "logging/stream/credit.h"
#include "recovery/log_file.h"
#include "tests/sim/machine/disk.h"

#include <criterion/criterion.h>
#include <inttypes.h>

enum {
    RAM_PAGES = 4096,
    REPLICA_ID = 1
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
    struct list reads;
    uint64_t seed, last_sequence; /* of a random run */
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

static void start_without_power_cut(uint64_t size, uint64_t ram_pages)
{
    struct failure failure;
    struct io *io;

    bench.sim.cut_power_at = 0;
    list_init(&bench.reads);
    io = sim_boot(bench.host);
    bench.watcher = (struct io_task){.run = ignore};
    bench.log = io_allocate(io, sizeof *bench.log);
    bench.pages = (struct page_pool){0};
    log_reserve_pages(&bench.pages);
    page_pool_reserve(&bench.pages, 2 * (size_t)RAM_PAGES);
    page_pool_allocate(&bench.pages, io);
    cr_assert(log_file_open(&bench.file, io, "log", IO_OPEN_CREATE, "a", size, &failure), "%s",
              failure.text);
    ring_init(&bench.log->ring, io, &bench.pages, bench.file.disk.handle,
              bench.file.superblock.ring_blocks);
    log_init(bench.log, "log", 1000, &bench.counters, &bench.watcher);
    streams_init(&bench.streams, io, bench.log, ram_pages, 1, SIZE_MAX);
    cr_assert(scan_log(&bench.scan, &bench.streams, &bench.file.superblock, &failure), "%s",
              failure.text);
    cr_assert(
        bench.scan.commit_count == 0 ||
        log_file_renew(&bench.file, bench.scan.last_commit_start, bench.log->ring.head, &failure));
    log_set_chain(bench.log, bench.file.superblock.salt, bench.scan.last_crc);
    log_begin(bench.log, 1);
    bench.stream = streams_find(&bench.streams, REPLICA_ID);
    if (!bench.stream)
        bench.stream = stream_new(&bench.streams, REPLICA_ID, 1, MEDIUM_LOG);
}

static void start(uint64_t size, uint64_t ram_pages)
{
    sim_kill(bench.host, true);
    start_without_power_cut(size, ram_pages);
}

static void run_for(uint64_t duration_ms)
{
    for (uint64_t end_us = bench.sim.now_us + 1000 * duration_ms; bench.sim.now_us < end_us;)
        sim_step(&bench.sim, end_us);
}

static void checkpoint(void)
{
    uint64_t end_us = bench.sim.now_us + 600000000;

    stream_checkpoint(bench.stream, false);
    while (stream_is_checkpointing(bench.stream) && has_power()) {
        if (bench.sim.now_us >= end_us)
            cr_assert_fail("the log is stuck, with room for %" PRIu64 " blocks",
                           ring_room(&bench.log->ring));
        sim_step(&bench.sim, end_us);
    }
}

/* Without `has_content` the data is zeros, which take no memory on the simulated disk. */
static void put(enum record_kind kind, uint64_t block, bool has_content)
{
    struct record record = {kind, bench.stream->last_sequence + 1, block * BLOCK_BYTES, BLOCK_BYTES,
                            NULL};

    if (bench.stream->account.credit == 0 && stream_top_up(bench.stream) == 0) {
        checkpoint();
        cr_assert_gt(stream_top_up(bench.stream), 0);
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
    checkpoint();
}

/* Every checkpoint writes the hot blocks. The first few also write cold blocks, and later ones mark
 * some of those clean. */
enum {
    COLD_CHECKPOINTS = 12,
    COLD_PER_CHECKPOINT = 10,
    HOT_COUNT = 12,
    CHECKPOINT_COUNT = 150,
    BLOCK_COUNT = HOT_COUNT + COLD_CHECKPOINTS * COLD_PER_CHECKPOINT
};

struct snapshot {
    uint64_t sequence, blocks[BLOCK_COUNT]; /* each block's sequence number, or 0 if it is absent */
    bool is_cleaned[BLOCK_COUNT];
};

static void write_checkpoint(uint64_t number, struct snapshot *snapshot)
{
    for (uint64_t i = 0; i < HOT_COUNT + (number < COLD_CHECKPOINTS ? COLD_PER_CHECKPOINT : 0);
         i++) {
        uint64_t block = i < HOT_COUNT ? i : i + number * COLD_PER_CHECKPOINT;

        put(i % 7 ? RECORD_DATA : RECORD_ZERO, block, true);
        snapshot->blocks[block] = bench.stream->last_sequence;
    }
    if (number >= COLD_CHECKPOINTS && number % 4 == 0) {
        uint64_t block = HOT_COUNT + number / 4 * 3;

        stream_mark_clean(bench.stream, &(struct record){RECORD_CLEAN, snapshot->sequence,
                                                         block * BLOCK_BYTES, BLOCK_BYTES, NULL});
        snapshot->blocks[block] = 0;
        snapshot->is_cleaned[block] = true;
    }
    snapshot->sequence = bench.stream->last_sequence;
    checkpoint();
}

/* Clean data is on the backing store, so it may leave the log before its clean record is logged. */
static void expect_snapshot(const struct snapshot *snapshot, const bool *is_cleaned)
{
    cr_assert(!bench.scan.is_damaged && bench.scan.damaged_blocks == 0 &&
                  stream_logged_sequence(bench.stream) == snapshot->sequence,
              "log seed %" PRIu64 ": the scan finds damage, or another checkpoint", bench.seed);
    for (uint64_t block = 0; block < BLOCK_COUNT; block++) {
        const struct extent *extent = extent_map_from(&bench.stream->logged, block * BLOCK_BYTES);
        uint64_t found = extent && extent->offset == block * BLOCK_BYTES ? extent->sequence : 0;

        if (found != snapshot->blocks[block] && (found != 0 || !is_cleaned[block]))
            cr_assert_fail("log seed %" PRIu64 ": block %" PRIu64 " is that of record %" PRIu64,
                           bench.seed, block, found);
    }
}

Test(log, a_power_cut_at_any_disk_call_of_two_laps_with_collection_leaves_a_whole_checkpoint)
{
    for (uint64_t call = 1, number = 0; number < CHECKPOINT_COUNT;
         call += sim_setting("SIM_SWEEP_STRIDE", 1)) {
        struct snapshot before = {0}, after = {0};

        sim_kill(bench.host, true);
        if (disk())
            disk_remove(disk());
        start(4 * MIB, RAM_PAGES);
        bench.sim.cut_power_at = bench.sim.disk_call_count + call;
        bench.counters = (struct counters){0};
        for (number = 0; number < CHECKPOINT_COUNT && has_power(); number++) {
            before = after;
            write_checkpoint(number, &after);
        }
        if (!stream_is_checkpointing(bench.stream))
            before = after;
        start(4 * MIB, RAM_PAGES);
        expect_snapshot(stream_logged_sequence(bench.stream) == after.sequence ? &after : &before,
                        after.is_cleaned);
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
    checkpoint();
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
        log_disk_offset(bench.log->ring.blocks, extent_map_from(&bench.stream->logged, 0)->block);
    start(4 * MIB, RAM_PAGES);
    cr_assert(bench.stream->logged.data_count == 99 && bench.stream->logged.gap_count == 1);

    /* A block that goes bad while the log is running must not pin the log's tail for ever. */
    disk()->unreadable_offset =
        log_disk_offset(bench.log->ring.blocks,
                        extent_map_from(&bench.stream->logged, 50 * (uint64_t)BLOCK_BYTES)->block);
    for (int lap = 0; lap < 200; lap++)
        put_many(10);
    cr_assert(bench.stream->logged.data_count == 99 && bench.stream->logged.gap_count == 1);
    cr_assert_gt(bench.host->damage_count, 0, "the log has not reported the damage");
}

Test(log, damage_after_an_orderly_stop_never_passes_for_a_torn_write)
{
    uint32_t block;

    start(4 * MIB, RAM_PAGES);
    put_many(10);
    block = extent_map_from(&bench.stream->logged, 0)->block;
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
    while (stream_top_up(bench.stream) > 0) {
        while (bench.stream->account.credit > 0)
            put(RECORD_ZERO, 2 * count++, false);
        checkpoint();
    }
    cr_assert_gt(count, 60000);
    start(64 * MIB, 256);
    cr_assert_eq(bench.stream->logged.count, count);
}

/* Random runs: checkpoints of any size, reads that hang while the log advances, and many
 * crashes. */

static void check_read(struct ring_read *read, int result)
{
    cr_assert(result == 0 && read->record.page->bytes[0] == read->record.sequence % 255 + 1,
              "log seed %" PRIu64 ": a read does not find what was logged", bench.seed);
}

static void read_any_block(void)
{
    const struct extent *extent =
        extent_map_from(&bench.stream->logged, sim_below(&bench.sim, BLOCK_COUNT) * BLOCK_BYTES);

    if (!extent || extent->kind != RECORD_DATA || extent->page ||
        !ring_reads_left(&bench.log->ring))
        return;
    if (sim_chance(&bench.sim, 5))
        disk()->hang = HANG_NEXT_READ;
    ring_read(&bench.log->ring, extent, &bench.reads, check_read, NULL);
}

static void write_random_checkpoint(struct snapshot *snapshot)
{
    struct sim *sim = &bench.sim;
    uint64_t cleaned = sim_below(sim, BLOCK_COUNT);

    stream_mark_clean(bench.stream, &(struct record){RECORD_CLEAN, snapshot->sequence,
                                                     cleaned * BLOCK_BYTES, BLOCK_BYTES, NULL});
    snapshot->blocks[cleaned] = 0;
    snapshot->is_cleaned[cleaned] = true;
    /* No sequence number is reused, so a frame of an earlier run cannot look like a new one. */
    stream_advance(bench.stream, ++bench.last_sequence);
    stream_top_up(bench.stream);
    for (uint64_t count = 1 + sim_below(sim, 24); count > 0 && bench.stream->account.credit > 0;
         count--) {
        uint64_t block = sim_below(sim, sim_chance(sim, 90) ? 40 : BLOCK_COUNT);

        put(sim_chance(sim, 90) ? RECORD_DATA : RECORD_ZERO, block, true);
        snapshot->blocks[block] = bench.stream->last_sequence;
    }
    snapshot->sequence = bench.last_sequence = bench.stream->last_sequence;
    stream_checkpoint(bench.stream, false);
    /* A hung read pins its segment, and eventually blocks the whole ring. */
    for (uint64_t ms = 0; stream_is_checkpointing(bench.stream) && has_power(); ms++) {
        cr_assert_lt(ms, 60000, "log seed %" PRIu64 ": the log is stuck", bench.seed);
        if (ms == 200)
            disk_heal(disk());
        run_for(1);
    }
}

static void run_one_incarnation(struct snapshot *snapshot)
{
    struct sim *sim = &bench.sim;
    struct snapshot before = *snapshot, after = *snapshot;

    sim->cut_power_at = sim->disk_call_count + 1 + sim_below(sim, sim_chance(sim, 85) ? 6 : 600);
    while (has_power()) {
        before = after;
        read_any_block();
        write_random_checkpoint(&after);
        if (sim_chance(sim, 1))
            disk_heal(disk());
    }
    cr_assert_not(bench.log->has_found_damage, "log seed %" PRIu64 ": false damage", bench.seed);
    if (!stream_is_checkpointing(bench.stream))
        before = after;
    sim_kill(bench.host, sim_chance(sim, 80));
    disk_heal(disk());
    start_without_power_cut(3200 * KIB, RAM_PAGES);
    *snapshot = stream_logged_sequence(bench.stream) == after.sequence ? after : before;
    expect_snapshot(snapshot, after.is_cleaned);
    /* A clean block may have left the log. If so, it must not reappear. */
    for (uint64_t block = 0; block < BLOCK_COUNT; block++) {
        if (!stream_covers(bench.stream,
                           (struct range){block * BLOCK_BYTES, block * BLOCK_BYTES + 1}))
            snapshot->blocks[block] = 0;
        snapshot->is_cleaned[block] = after.is_cleaned[block] && after.blocks[block] == 0;
    }
}

Test(log, no_seed_loses_a_checkpoint_or_mixes_two)
{
    uint64_t first = sim_setting("SIM_FIRST", 1);

    for (bench.seed = first; bench.seed <= first + sim_setting("SIM_SEEDS", 2000) / 40;
         bench.seed++) {
        struct snapshot snapshot = {0};

        sim_free(&bench.sim);
        sim_init(&bench.sim, bench.seed, &bench.memory);
        bench.host = sim_add_host(&bench.sim, "a");
        start(3200 * KIB, RAM_PAGES);
        for (int incarnation = 0; incarnation < 40; incarnation++)
            run_one_incarnation(&snapshot);
    }
}
