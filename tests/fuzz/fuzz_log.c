/* Scans a log of arbitrary frames, with valid or invalid checksums. The resulting index must be
 * consistent. */
#include "recovery/log_file.h"
#include "tests/fuzz/fuzz.h"
#include "tests/sim/machine/disk.h"

enum {
    FRAMES_MAX = 64,
    LOG_BYTES = 25 * SEGMENT_BYTES,
};

static void make_entry(struct decoder *input, const struct frame *frame, struct entry *entry)
{
    static const uint8_t zeros[BLOCK_BYTES];
    uint8_t shape = fuzz_byte(input);

    *entry = (struct entry){.replica_id = 1 + shape % 16, .record.kind = fuzz_byte(input) % 9};
    entry->record.sequence = fuzz_number(input, 1);
    entry->record.offset = fuzz_number(input, 1);
    entry->record.length = (uint32_t)fuzz_number(input, 1);
    entry->crc = crc32c(zeros, sizeof zeros) + (shape > 240);
    if (entry->record.kind == RECORD_DATA)
        entry->data_index = (uint16_t)(1 + fuzz_byte(input) % (frame->data_blocks + 1));
}

/* Each field is valid, unless the input overrides it. */
static void make_frame(struct decoder *input, struct frame *frame)
{
    uint64_t *fields[] = {&frame->position, &frame->commit_start, &frame->tail};
    uint8_t shape = fuzz_byte(input);

    if (frame->ends_commit)
        frame->commit_start = frame->position;
    frame->ends_commit = shape & 1;
    frame->entry_count = shape / 2 % 8;
    if (shape >= 208) {
        uint8_t step = fuzz_byte(input);
        uint64_t *field = fields[shape / 16 - 13];

        *field = step < 128 ? *field + (uint64_t)step * SEGMENT_BLOCKS : fuzz_number(input, 1);
    }
    frame->data_blocks = fuzz_byte(input) % (SEGMENT_BLOCKS - frame->position % SEGMENT_BLOCKS);
    for (size_t i = 0; i < frame->entry_count; i++)
        make_entry(input, frame, &frame->entries[i]);
}

static void write_log(struct io *io, struct decoder *input)
{
    struct frame frame = {.cluster_id = 1};
    struct failure failure;
    struct log_file file;

    ASSERT(log_file_open(&file, io, "log", IO_OPEN_CREATE, "a", LOG_BYTES, &failure));
    frame.salt = file.superblock.salt;
    for (uint8_t count = fuzz_byte(input) % FRAMES_MAX; count > 0; count--) {
        make_frame(input, &frame);
        frame.previous_crc = frame_encode(&frame, file.buffer);
        ASSERT(io_call(io, IO_WRITE, file.disk.handle, file.buffer, BLOCK_BYTES,
                       log_disk_offset(file.superblock.ring_blocks, frame.position)) == 0);
        frame.position += 1U + frame.data_blocks;
    }
    while (fuzz_byte(input) > 127)
        disk_flip_bit(disk_find(sim_process_of(io)->host->sim, "log"),
                      decode_u32(input) % LOG_BYTES);
}

static void check_index(const struct streams *streams)
{
    const struct ring *ring = &streams->log->ring;

    ASSERT(streams->pool.used == 0 ||
           (ring->tail <= ring->head && ring->head - ring->tail <= ring->blocks));
    LIST_EACH (stream, &streams->all, struct stream, link) {
        uint64_t end = 0, count = 0;

        for (const struct extent *at = extent_map_from(&stream->logged, 0); at;
             at = extent_map_next(at)) {
            ASSERT(at->offset >= end && at->length > 0 && at->block < ring->blocks);
            end = extent_end(at);
            count++;
        }
        ASSERT(count == stream->logged.count);
    }
}

static void scan(struct io *io)
{
    struct log *log = io_allocate(io, sizeof *log);
    struct failure failure;
    struct streams streams;
    struct log_file file;
    struct scan result;

    if (!log_file_open(&file, io, "log", 0, "a", LOG_BYTES, &failure))
        return;
    ring_init(&log->ring, io, NULL, file.disk.handle, file.superblock.ring_blocks);
    log_init(log, file.path, 0, NULL, NULL);
    streams_init(&streams, io, log, 0, 1, SIZE_MAX);
    ASSERT(scan_log(&result, &streams, &file.superblock, &failure));
    ASSERT(!result.is_damaged || streams.pool.used == 0);
    check_index(&streams);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct sim_memory memory;
    struct decoder input = decoder_of(data, size);
    struct sim_host *host;
    struct sim sim;

    sim_init(&sim, 1, &memory);
    host = sim_add_host(&sim, "a");
    write_log(sim_boot(host), &input);
    sim_kill(host, false);
    scan(sim_boot(host));
    sim_free(&sim);
    return 0;
}
