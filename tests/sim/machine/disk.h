/*
 * Simulated disks. A write is visible once it is done, and durable once a later sync is. A power
 * cut leaves each sector at any of its versions since then. After a sync that fails, the blocks it
 * covered never become durable until they are written again, as on Linux.
 *
 * A device drops a range's cached writes before it looks at a zero or a discard, also as on Linux.
 */
#pragma once

#include "base/io/store_driver.h"
#include "base/ranges.h"
#include "tests/sim/machine/sim.h"

/* Which calls get no answer until the disk is healed. Those that block are exempt. */
enum disk_hang {
    HANG_NONE,
    HANG_ALL,
    HANG_WRITES, /* as on a frozen file system */
    HANG_NEXT_READ,
    HANG_NEXT_WRITE,
};

struct sim_block {
    uint8_t *bytes;        /* NULL for zeros */
    uint32_t syncs_before; /* its last write */
};

struct sim_disk {
    uint64_t latency_us, read_latency_us;                 /* the second, if set, for reads */
    uint64_t unreadable_offset;                           /* of a bad block; 0 for none */
    uint64_t write_failure_percent, read_failure_percent; /* of calls that do not block */
    struct range unwritable;
    bool fails_late;       /* a write to that range succeeds, and the sync fails */
    uint64_t space_blocks; /* it is full with so many; 0 for never */
    bool is_device, punch_allocates;
    uint64_t chunk_bytes; /* a device's discard frees only whole ones; with 0, it takes none */

    uint64_t stall_us; /* further, for each call that does not block */
    enum disk_hang hang;
    bool takes_no_mark;
    struct store_mark mark;
    uint64_t inode;

    struct list link;
    char path[64];
    struct sim_host *host;
    uint64_t size, lock_id;
    size_t capacity;
    uint64_t origin;          /* nothing before this offset may be touched */
    struct sim_block *blocks; /* from there on */
    uint32_t sync_count;
    uint64_t progress_us; /* when a call last succeeded */
    struct list undos, calls;
    uint64_t write_count, doomed_count, read_count, read_bytes;
    uint64_t used_blocks;
    uint64_t zero_fill_count; /* of holes that a real disk would have allocated for zeros */
    bool is_direct, cannot_punch;
};

static inline struct sim_block *disk_block(const struct sim_disk *disk, uint64_t index)
{
    ASSERT(index - disk->origin / BLOCK_BYTES < disk->capacity);
    return &disk->blocks[index - disk->origin / BLOCK_BYTES];
}

bool disk_open(struct io *io, const char *path, unsigned flags, uint64_t create_bytes,
               struct io_disk *opened, struct failure *failure);
void disk_submit(struct sim_process *process, struct io_request *request);
int disk_call(struct io *io, struct io_request *request);

/* NULL if there is none. */
struct sim_disk *disk_find(struct sim *sim, const char *path);

struct sim_disk *disk_new(struct sim_host *host, const char *path, uint64_t size);

/* A device of any kind. */
struct sim_disk *disk_new_device(struct sim_host *host, const char *path, uint64_t size);

/* Gives it a few bad blocks, or takes its free space. */
void disk_refuse_some_writes(struct sim_disk *disk);

/* Ends that, its random failures, its stall and its hang. */
void disk_heal(struct sim_disk *disk);

/* 0, or the errno with which a bad block or the lack of space refuses that write. */
int disk_refusal(const struct sim_disk *disk, uint64_t offset, uint64_t length, bool allocates);

/* These go behind the back of any process. A write is durable at once, and NULL writes zeros. */
int disk_probe(const struct sim_disk *disk, struct io_request *request);
void disk_write(struct sim_disk *disk, const uint8_t *bytes, uint64_t offset, size_t length);
void disk_read(const struct sim_disk *disk, uint8_t *bytes, uint64_t offset, size_t length);
void disk_flip_bit(struct sim_disk *disk, uint64_t offset);
void disk_enlarge(struct sim_disk *disk, uint64_t size);
void disk_remove(struct sim_disk *disk);

/* Whether the block was written for the last sync, or since. */
bool disk_is_newest(const struct sim_disk *disk, uint64_t offset);

/* The process is ending: its writes in flight land or do not. */
void disks_abandon(struct sim_process *process);

void disks_lose_power(struct sim_host *host);
void disks_free(struct sim *sim);
