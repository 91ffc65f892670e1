#include "nbdsrv/coordinator/changes/marks.h"

#include "nbdsrv/coordinator/changes/map_format.h"

#include <string.h>

static size_t region_capacity(const struct marks *marks)
{
    return min_u64(MAP_REGIONS_MAX, marks->limits->map_regions);
}

static size_t blocks_for(uint64_t region_count)
{
    return round_up(region_count, MAP_BLOCK_MARKS) / MAP_BLOCK_MARKS;
}

void marks_init(struct marks *marks, struct io *io, const struct conf_limits *limits)
{
    *marks = (struct marks){.io = io, .limits = limits};
    marks->block_capacity = blocks_for(region_capacity(marks));
}

uint64_t marks_region_bytes_for(const struct marks *marks, uint64_t volume_bytes)
{
    uint64_t region_bytes = marks->limits->region_bytes;

    while (round_up(volume_bytes, region_bytes) / region_bytes > region_capacity(marks))
        region_bytes *= 2;
    return region_bytes;
}

uint64_t marks_file_bytes(const struct marks *marks)
{
    return (1 + (uint64_t)marks->block_capacity) * BLOCK_BYTES;
}

static size_t blocks_of_volume(const struct marks *marks, uint64_t volume_bytes)
{
    return blocks_for(round_up(volume_bytes, marks->region_bytes) / marks->region_bytes);
}

void marks_reset(struct marks *marks, uint64_t volume_bytes)
{
    size_t capacity = marks->block_capacity;

    /* Only the part that the volume needs is ever touched, and takes RAM. */
    if (!marks->generations) {
        marks->generations = io_allocate(marks->io, capacity * MAP_BLOCK_MARKS * sizeof(uint32_t));
        marks->save_numbers = io_allocate(marks->io, capacity * sizeof *marks->save_numbers);
        marks->queue = io_allocate(marks->io, capacity * sizeof *marks->queue);
    }
    memset(marks->generations, 0, marks->block_count * MAP_BLOCK_MARKS * sizeof(uint32_t));
    marks->saved_number = marks->taken_number = marks->queued_number;
    marks->region_bytes = marks_region_bytes_for(marks, volume_bytes);
    marks->block_count = blocks_of_volume(marks, volume_bytes);
}

static void enqueue(struct marks *marks, size_t block)
{
    if (marks->save_numbers[block] > marks->taken_number)
        return;
    marks->save_numbers[block] = ++marks->queued_number;
    marks->queue[marks->queued_number % marks->block_capacity] = (uint32_t)block;
}

void marks_grow(struct marks *marks, uint64_t volume_bytes)
{
    while (marks->block_count < blocks_of_volume(marks, volume_bytes))
        enqueue(marks, marks->block_count++);
}

void marks_queue_all(struct marks *marks)
{
    for (size_t block = 0; block < marks->block_count; block++)
        enqueue(marks, block);
}

/* Returns the region numbers. */
static struct range regions_of(const struct marks *marks, struct range range)
{
    range = range_widen(range, marks->region_bytes);
    return (struct range){
        range.start / marks->region_bytes,
        min_u64(range.end / marks->region_bytes, marks->block_count * MAP_BLOCK_MARKS)};
}

uint64_t marks_set(struct marks *marks, struct range range, uint32_t generation)
{
    struct range regions = regions_of(marks, range);
    uint64_t save_number = 0;

    for (uint64_t region = regions.start; region < regions.end; region++) {
        if (marks->generations[region] != generation)
            enqueue(marks, region / MAP_BLOCK_MARKS);
        marks->generations[region] = generation;
        save_number = max_u64(save_number, marks->save_numbers[region / MAP_BLOCK_MARKS]);
    }
    return save_number;
}

uint32_t marks_newest(const struct marks *marks, struct range range)
{
    struct range regions = regions_of(marks, range);
    uint64_t newest = 0;

    for (uint64_t region = regions.start; region < regions.end; region++)
        newest = max_u64(newest, marks->generations[region]);
    return (uint32_t)newest;
}

void marks_take_queued(struct marks *marks, uint64_t map_id, struct block_list *list)
{
    while (marks->taken_number < marks->queued_number && list->count < BLOCK_LIST_MAX) {
        uint32_t block = marks->queue[++marks->taken_number % marks->block_capacity];

        map_block_encode(map_id, block + 1, marks->generations + (size_t)block * MAP_BLOCK_MARKS,
                         block_list_add(list, block + 1));
    }
}

void marks_note_saved(struct marks *marks)
{
    marks->saved_number = marks->taken_number;
}

void marks_load(struct marks *marks, uint64_t map_id, uint32_t number, const uint8_t *block,
                uint32_t generation)
{
    uint32_t *first = marks->generations + (size_t)(number - 1) * MAP_BLOCK_MARKS;

    if (map_block_decode(map_id, number, first, block))
        return;
    for (size_t i = 0; i < MAP_BLOCK_MARKS; i++)
        first[i] = generation;
    enqueue(marks, number - 1);
}
