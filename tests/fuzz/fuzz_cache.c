/*
 * Starts a cluster on a disk cache and a change map that the input has edited. The edits have valid
 * checksums, so they reach the code behind those. None forges a block's data, so every read must
 * still be right, and the volume's used part is read twice to see that.
 */
#include "client/cache/disk/format.h"
#include "nbdsrv/coordinator/changes/map_format.h"
#include "tests/fuzz/fuzz.h"
#include "tests/sim/machine/disk.h"
#include "tests/sim/users/user.h"

enum {
    EDITS_MAX = 32,
    VOLUME_BLOCKS = 64,
};

struct target {
    struct sim_disk *cache, *map;
    struct cache_layout layout;
    struct cache_header header; /* the newest, which the edits change too */
    struct map_header map_header;
    uint8_t segment[CACHE_SEGMENT_BYTES];
};

static uint64_t any_number(struct decoder *input, const struct target *target)
{
    return fuzz_number(input, target->map_header.volume_id);
}

/* Usually the value that belongs there. */
static uint64_t mostly(struct decoder *input, const struct target *target, uint64_t usual)
{
    return fuzz_byte(input) < 192 ? usual : any_number(input, target);
}

static struct segment_ref any_ref(struct decoder *input, const struct target *target)
{
    uint32_t number = (uint32_t)mostly(input, target, fuzz_byte(input) % 12);

    return (struct segment_ref){number, fuzz_byte(input) % 4};
}

static void edit_header(struct decoder *input, struct target *target)
{
    struct cache_header *header = &target->header;

    header->sequence = mostly(input, target, header->sequence + 1);
    header->bytes = mostly(input, target, header->bytes);
    header->checkpoint_area = (uint32_t)mostly(input, target, header->checkpoint_area);
    header->checkpoint_blocks = (uint32_t)mostly(input, target, fuzz_byte(input) % 8);
    header->next[fuzz_byte(input) % QUEUE_KINDS] = any_ref(input, target);
    cache_header_encode(header, target->segment);
    disk_write(target->cache, target->segment, header->sequence % 2 * CACHE_HEADER_STRIDE_BYTES,
               BLOCK_BYTES);
}

static void make_item(struct decoder *input, const struct target *target, struct saved_block *saved)
{
    struct saved_segment *segment = &saved->segments[saved->count];
    struct saved_chunk *chunk = &saved->chunks[saved->count];

    saved->count++;
    if (saved->kind == SAVED_CHUNKS) {
        chunk->id = (uint32_t)any_number(input, target);
        chunk->generation = (uint32_t)any_number(input, target);
        chunk->volume_id = mostly(input, target, target->map_header.volume_id);
        chunk->map_id = mostly(input, target, target->map_header.id);
        chunk->number = any_number(input, target);
        return;
    }
    segment->ref = any_ref(input, target);
    segment->queue = fuzz_byte(input) % QUEUE_KINDS;
    for (size_t i = fuzz_byte(input) % CACHE_SEGMENT_SLOTS; i < CACHE_SEGMENT_SLOTS; i += 7) {
        uint8_t place = fuzz_byte(input);

        segment->keys[i] =
            (uint32_t)mostly(input, target, place / 64 << CACHE_KEY_BLOCK_BITS | place % 64);
    }
}

static void edit_checkpoint(struct decoder *input, struct target *target)
{
    uint8_t shape = fuzz_byte(input);
    struct saved_block saved = {.kind = shape & 1 ? SAVED_CHUNKS : SAVED_SEGMENTS};

    while (saved.count < shape / 2 % 4U)
        make_item(input, target, &saved);
    saved_block_encode(&saved, target->header.checkpoint_nonce, target->segment);
    if (shape > 240) { /* its kind and count */
        decode_bytes(input, target->segment + 4, 4);
        checksummed_finish(target->segment);
    }
    disk_write(target->cache, target->segment,
               cache_area_offset(&target->layout, target->header.checkpoint_area % 2) +
                   (uint64_t)(shape / 8 % 8) * BLOCK_BYTES,
               BLOCK_BYTES);
}

static void edit_summary(struct decoder *input, struct target *target)
{
    struct segment_ref ref = any_ref(input, target);
    struct segment_summary summary = {.next = any_ref(input, target)};

    for (size_t i = fuzz_byte(input) % CACHE_SEGMENT_SLOTS; i < CACHE_SEGMENT_SLOTS; i += 7) {
        struct summary_entry *entry = &summary.entries[i];

        entry->identity.volume_id = mostly(input, target, target->map_header.volume_id);
        entry->identity.map_id = mostly(input, target, target->map_header.id);
        entry->identity.block = any_number(input, target);
        entry->generation = (uint32_t)any_number(input, target);
        summary.checksums[i] = any_number(input, target);
    }
    cache_summary_encode(&summary, ref.nonce, target->segment);
    disk_write(target->cache, target->segment,
               cache_segment_offset(&target->layout, ref.number % target->layout.segment_count),
               BLOCK_BYTES);
}

static void edit_map(struct decoder *input, struct target *target)
{
    struct map_header header = target->map_header;
    uint32_t marks[MAP_BLOCK_MARKS] = {0};

    header.volume_bytes = mostly(input, target, header.volume_bytes);
    header.region_bytes = mostly(input, target, header.region_bytes);
    header.sequence = mostly(input, target, header.sequence);
    header.generation_limit = (uint32_t)mostly(input, target, header.generation_limit);
    marks[fuzz_byte(input) % 8] = (uint32_t)any_number(input, target);
    map_header_encode(&header, target->segment);
    map_block_encode(header.id, 1, marks, target->segment + BLOCK_BYTES);
    disk_write(target->map, target->segment, 0, (size_t)2 * BLOCK_BYTES);
}

static void stop(struct world *world, size_t node)
{
    users_leave(world, node);
    world_terminate(world, node);
    while (world_is_up(world, node))
        fuzz_run(world, 10);
}

static void fill(struct world *world, struct target *target)
{
    world_start_all(world);
    user_write_blocks(world, world_server(world), 0, 0, VOLUME_BLOCKS);
    user_read_blocks(world, 0, 0, 0, VOLUME_BLOCKS);
    stop(world, 0);
    stop(world, world_server(world));
    target->cache = world_disk_cache(world, 0);
    target->map = world_change_map(world, 0);
    target->layout = cache_layout_for(target->cache->size);
    target->header.sequence = 0;
    for (uint64_t copy = 0; copy < CACHE_HEADER_COPIES; copy++) {
        struct cache_header header;

        disk_read(target->cache, target->segment, copy * CACHE_HEADER_STRIDE_BYTES, BLOCK_BYTES);
        ASSERT(cache_header_decode(&header, target->segment) == CACHE_HEADER_VALID);
        target->header = header.sequence > target->header.sequence ? header : target->header;
    }
    disk_read(target->map, target->segment, 0, BLOCK_BYTES);
    ASSERT(map_header_decode(&target->map_header, target->segment));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static void (*const edits[])(struct decoder *, struct target *) = {
        edit_header, edit_checkpoint, edit_checkpoint, edit_summary, edit_summary, edit_map};
    static struct target target;
    struct decoder input = decoder_of(data, size);
    struct world *world = fuzz_world(FUZZ_WITH_DISK_CACHES);

    fill(world, &target);
    for (size_t i = 0; i < EDITS_MAX && decode_left(&input) > 0; i++) {
        uint8_t choice = fuzz_byte(&input) % (COUNT_OF(edits) + 1);

        if (choice < COUNT_OF(edits))
            edits[choice](&input, &target);
        else
            disk_flip_bit(target.cache, decode_u32(&input) % target.cache->size);
    }
    world_start_all(world);
    for (int pass = 0; pass < 2; pass++)
        user_read_blocks(world, 0, 0, 0, VOLUME_BLOCKS);
    stop(world, 0);
    ASSERT(!world->has_failed);
    fuzz_world_free(world);
    return 0;
}
