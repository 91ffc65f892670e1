/*
 * Simulates disks. A write is visible once it completes, and durable once a later sync completes. A
 * power cut leaves each sector at any version that it has had since the last sync. As on Linux, the
 * blocks that a failed sync covered never become durable until they are written again. The code
 * calls such writes "doomed".
 *
 * Also as on Linux, a block device drops the cached writes of a range before it attempts to zero or
 * discard the range.
 */
#pragma once

#include "base/io/store_driver.h"
#include "base/ranges.h"
#include "tests/sim/machine/sim.h"

/* Which calls do not complete until the disk is healed. Synchronous calls never hang. */
enum disk_hang {
    HANG_NONE,
    HANG_ALL,
    HANG_WRITES, /* as on a frozen file system */
    HANG_NEXT_READ,
    HANG_NEXT_WRITE,
};

struct sim_block {
    uint8_t *bytes;        /* NULL for zeros */
    uint32_t syncs_before; /* the disk's `sync_count` when the block was last written */
};

struct sim_disk {
    uint64_t latency_us, read_latency_us;                 /* reads use the second, if it is set */
    uint64_t unreadable_offset;                           /* of a bad block; 0 for none */
    uint64_t write_failure_percent, read_failure_percent; /* for asynchronous calls only */
    struct range unwritable;
    bool fails_late;       /* a write to `unwritable` succeeds, and the next sync fails */
    uint64_t space_blocks; /* the disk is full at this many used blocks; 0 for no limit */
    bool is_device, punch_allocates;
    uint64_t chunk_bytes; /* a device's discard frees only whole chunks; 0 if it has no discard */

    uint64_t stall_us; /* extra delay for each asynchronous call */
    enum disk_hang hang;
    bool takes_no_mark;
    struct store_mark mark;
    uint64_t inode;
    uint64_t change_count; /* stands for its change time */

    struct list link;
    char path[64];
    struct sim_host *host;
    uint64_t size, lock_id;
    size_t capacity;
    uint64_t origin;          /* nothing before this offset may be touched */
    struct sim_block *blocks; /* starts at `origin` */
    uint32_t sync_count;
    uint64_t progress_us; /* when a call last succeeded */
    struct list undos, calls;
    uint64_t write_count, doomed_count, read_count, read_bytes;
    uint64_t used_blocks;
    uint64_t zero_fill_count; /* holes that a real disk would have allocated to store zeros */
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

/* Returns NULL if no disk has this path. */
struct sim_disk *disk_find(struct sim *sim, const char *path);

struct sim_disk *disk_new(struct sim_host *host, const char *path, uint64_t size);

/* Creates a block device with random zeroing and discard capabilities. */
struct sim_disk *disk_new_device(struct sim_host *host, const char *path, uint64_t size);

/* Gives the disk a few bad blocks, or makes it full. */
void disk_refuse_some_writes(struct sim_disk *disk);

/* Undoes disk_refuse_some_writes(), and ends the disk's random failures, stall and hang. */
void disk_heal(struct sim_disk *disk);

/* Writes the cached writes back, and drops those whose sync has failed. */
void disk_drop_page_cache(struct sim_disk *disk);

/* Returns the negative errno that a bad block or a full disk causes for this write, or 0. */
int disk_refusal(const struct sim_disk *disk, uint64_t offset, uint64_t length, bool allocates);

/* These access the disk directly, without a process. disk_write() is durable at once, and writes
 * zeros if `bytes` is NULL. */
int disk_probe(const struct sim_disk *disk, struct io_request *request);
void disk_write(struct sim_disk *disk, const uint8_t *bytes, uint64_t offset, size_t length);
void disk_read(const struct sim_disk *disk, uint8_t *bytes, uint64_t offset, size_t length);
void disk_flip_bit(struct sim_disk *disk, uint64_t offset);
void disk_enlarge(struct sim_disk *disk, uint64_t size);
void disk_empty(struct sim_disk *disk, uint64_t size); /* durable only after a sync */
void disk_remove(struct sim_disk *disk);

/* Whether the block was written after the last sync but one. */
bool disk_is_newest(const struct sim_disk *disk, uint64_t offset);

/* For a process that is ending. Each of its writes in flight takes effect or not, at random. */
void disks_abandon(struct sim_process *process);

void disks_lose_power(struct sim_host *host);
void disks_free(struct sim *sim);
