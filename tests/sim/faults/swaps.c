#include "tests/sim/faults/swaps.h"

#include "base/codec.h"

#include <stdio.h>

struct sim_disk *swap_find(struct sim *sim, const char *path)
{
    char hidden[80];

    snprintf(hidden, sizeof hidden, "away/%s", path);
    return disk_find(sim, hidden);
}

void swap_move(struct sim_disk *disk, const char *path)
{
    ASSERT(!path[0] || !disk_find(disk->host->sim, path));
    ASSERT(text_copy(disk->path, sizeof disk->path, path));
}

struct sim_disk *swap_out(struct sim *sim, const char *path)
{
    struct sim_disk *disk = disk_find(sim, path);
    char hidden[80];

    snprintf(hidden, sizeof hidden, "away/%s", path);
    swap_move(disk, hidden);
    return disk;
}

struct sim_disk *swap_back(struct sim *sim, const char *path)
{
    struct sim_disk *other = disk_find(sim, path);

    if (other)
        swap_move(other, "");
    swap_move(swap_find(sim, path), path);
    return other;
}

struct sim_disk *swap_copy(struct sim_disk *disk, const char *path)
{
    struct sim_disk *copy = disk_new(disk->host, path, disk->size);

    for (uint64_t at = disk->origin; at < disk->size; at += BLOCK_BYTES) {
        if (disk_block(disk, at / BLOCK_BYTES)->bytes)
            disk_write(copy, disk_block(disk, at / BLOCK_BYTES)->bytes, at,
                       block_end(at, disk->size) - at);
    }
    copy->mark = disk->mark;
    copy->takes_no_mark = disk->takes_no_mark;
    return copy;
}

uint64_t swap_state_last_id(const struct sim_disk *state)
{
    uint8_t bytes[16];
    struct decoder blob = decoder_of(bytes, sizeof bytes);

    disk_read(state, bytes, BLOCK_BYTES, sizeof bytes);
    decode_u64(&blob);
    return decode_u64(&blob);
}
