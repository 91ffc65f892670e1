#include "tests/sim/machine/disk.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
    SECTOR_BYTES = 512
};

/* What a block held before a write that is not durable yet. */
struct undo {
    struct list link;
    uint64_t block, write_number;
    uint8_t *bytes; /* NULL for zeros */
    bool is_doomed;
    bool is_cached; /* it has not been written back */
};

struct disk_call {
    struct list link;
    struct sim_event event;
    struct sim_disk *disk;
    struct sim_process *process;
    struct io_request *request;
    uint64_t covered_writes; /* for a sync */
    bool is_syncing; /* also for the second half of a durable write, which syncs only its blocks */
    struct range covered;
};

static uint8_t *copy_block(const uint8_t *old)
{
    uint8_t *block = old ? malloc(BLOCK_BYTES) : calloc(1, BLOCK_BYTES);

    ASSERT(block);
    return old ? memcpy(block, old, BLOCK_BYTES) : block;
}

static void undo_free(struct undo *undo)
{
    list_remove(&undo->link);
    free(undo->bytes);
    free(undo);
}

static void set_block(struct sim_disk *disk, uint64_t index, uint8_t *bytes)
{
    disk->used_blocks += (uint64_t)((bytes != NULL) - (disk_block(disk, index)->bytes != NULL));
    disk_block(disk, index)->bytes = bytes;
}

/* The range must lie within one block. NULL `bytes` writes zeros, and frees a whole block. */
static void write_in_block(struct sim_disk *disk, const uint8_t *bytes, uint64_t offset,
                           size_t length)
{
    uint8_t **block = &disk_block(disk, offset / BLOCK_BYTES)->bytes;
    struct undo *undo;

    if (disk->doomed_count > 0) {
        LIST_EACH (old, &disk->undos, struct undo, link) {
            if (old->block == offset / BLOCK_BYTES && old->is_doomed) {
                old->is_doomed = false;
                old->write_number = disk->write_count;
                disk->doomed_count--;
            }
        }
    }
    disk_block(disk, offset / BLOCK_BYTES)->syncs_before = disk->sync_count;
    if (!*block && (!bytes || bytes_are_zero(bytes, length))) {
        disk->zero_fill_count += bytes != NULL;
        return;
    }
    undo = calloc(1, sizeof *undo);
    ASSERT(undo);
    *undo = (struct undo){.block = offset / BLOCK_BYTES,
                          .write_number = disk->write_count,
                          .bytes = *block,
                          .is_cached = bytes != NULL};
    list_append(&disk->undos, &undo->link);
    set_block(disk, undo->block, bytes || length < BLOCK_BYTES ? copy_block(*block) : NULL);
    if (bytes)
        memcpy(*block + offset % BLOCK_BYTES, bytes, length);
    else if (*block)
        memset(*block + offset % BLOCK_BYTES, 0, length);
}

static void grow(struct sim_disk *disk, uint64_t size)
{
    size_t old = disk->capacity, last = (size - disk->origin) / BLOCK_BYTES;

    disk->size = max_u64(disk->size, size);
    if (last < old)
        return;
    disk->capacity = 2 * (last + 1);
    disk->blocks = reallocarray(disk->blocks, disk->capacity, sizeof *disk->blocks);
    ASSERT(disk->blocks);
    memset(disk->blocks + old, 0, (disk->capacity - old) * sizeof *disk->blocks);
}

static void write_range(struct sim_disk *disk, const uint8_t *bytes, uint64_t offset,
                        uint64_t length)
{
    grow(disk, offset + length);
    disk->change_count++;
    for (uint64_t at = offset, end; at < offset + length; at = end) {
        end = block_end(at, offset + length);
        write_in_block(disk, bytes ? bytes + (at - offset) : NULL, at, end - at);
    }
}

void disk_read(const struct sim_disk *disk, uint8_t *bytes, uint64_t offset, size_t length)
{
    for (uint64_t at = offset, end; at < offset + length; at = end) {
        const uint8_t *block = disk_block(disk, at / BLOCK_BYTES)->bytes;

        end = block_end(at, offset + length);
        if (block)
            memcpy(bytes + (at - offset), block + at % BLOCK_BYTES, end - at);
        else
            memset(bytes + (at - offset), 0, end - at);
    }
}

int disk_refusal(const struct sim_disk *disk, uint64_t offset, uint64_t length, bool allocates)
{
    uint64_t used = disk->used_blocks;

    if (range_touches(disk->unwritable, (struct range){offset, offset + length}))
        return -EIO;
    for (uint64_t at = offset; allocates && disk->space_blocks && at < offset + length;
         at = block_end(at, offset + length)) {
        if (!disk_block(disk, at / BLOCK_BYTES)->bytes && ++used > disk->space_blocks)
            return -ENOSPC;
    }
    return 0;
}

static bool lies_in(const struct undo *undo, struct range range)
{
    return undo->block * BLOCK_BYTES >= range.start && undo->block * BLOCK_BYTES < range.end;
}

static void write_back(struct sim_disk *disk, struct range range)
{
    LIST_EACH (undo, &disk->undos, struct undo, link)
        undo->is_cached &= !lies_in(undo, range);
}

/* Drops the cached writes in the range. It skips those whose sync has failed: they are as good as
 * lost already, so no user may rely on them. */
static void drop_cache(struct sim_disk *disk, struct range range)
{
    for (struct list *at = disk->undos.previous; at != &disk->undos;) {
        struct undo *undo = container_of(at, struct undo, link);
        uint8_t *newer = disk_block(disk, undo->block)->bytes;

        at = at->previous;
        if (!undo->is_cached || !lies_in(undo, range))
            continue;
        set_block(disk, undo->block, undo->bytes);
        undo->bytes = newer;
        undo_free(undo);
    }
}

void disk_drop_page_cache(struct sim_disk *disk)
{
    LIST_EACH (undo, &disk->undos, struct undo, link)
        undo->is_cached = undo->is_doomed;
    drop_cache(disk, RANGE_ALL);
    disk->doomed_count = 0;
}

/* Adjusts `bytes` to what a read that bypasses the page cache returns. */
static void read_stored(struct sim_disk *disk, uint8_t *bytes, struct range range)
{
    write_back(disk, range);
    for (struct list *at = disk->undos.previous; at != &disk->undos; at = at->previous) {
        const struct undo *undo = container_of(at, struct undo, link);
        uint64_t start = undo->block * BLOCK_BYTES;

        if (undo->is_doomed && lies_in(undo, range) && undo->bytes)
            memcpy(bytes + (start - range.start), undo->bytes, block_end(start, range.end) - start);
        else if (undo->is_doomed && lies_in(undo, range))
            memset(bytes + (start - range.start), 0, block_end(start, range.end) - start);
    }
}

/* A block that the discard does not free keeps its on-disk content, which the page cache then shows
 * too. */
static void discard(struct sim_disk *disk, struct range range)
{
    for (uint64_t at = range.start; at < range.end; at += BLOCK_BYTES) {
        struct range chunk = range_widen((struct range){at, at + 1}, disk->chunk_bytes);
        uint8_t stored[BLOCK_BYTES];

        if (range_covers(range, chunk)) {
            write_in_block(disk, NULL, at, BLOCK_BYTES);
        } else if (disk->doomed_count > 0 && disk_block(disk, at / BLOCK_BYTES)->bytes) {
            disk_read(disk, stored, at, BLOCK_BYTES);
            read_stored(disk, stored, (struct range){at, at + BLOCK_BYTES});
            memcpy(disk_block(disk, at / BLOCK_BYTES)->bytes, stored, BLOCK_BYTES);
        }
    }
}

static int run_command(struct sim_disk *disk, const struct io_request *request)
{
    struct range range = {request->offset, request->offset + request->length};
    bool allocates =
        request->action == IO_ZERO || (request->action == IO_PUNCH && disk->punch_allocates);
    int result = disk_refusal(disk, range.start, request->length, allocates);

    if (request->action == IO_WRITE_BACK) {
        write_back(disk, range);
        return 0;
    }
    if (request->action == IO_DISCARD && !disk->chunk_bytes)
        return -EOPNOTSUPP;
    if (disk->is_device)
        drop_cache(disk, range);
    if (disk->cannot_punch && request->action != IO_DISCARD &&
        (request->action == IO_PUNCH || !disk->is_device))
        return -EOPNOTSUPP;
    if (result < 0)
        return result;
    for (uint64_t at = range.start; allocates && at < range.end; at += BLOCK_BYTES)
        disk->zero_fill_count += !disk_block(disk, at / BLOCK_BYTES)->bytes;
    if (request->action == IO_DISCARD)
        discard(disk, range);
    else
        write_range(disk, NULL, range.start, request->length);
    return 0;
}

static int transfer(struct sim_disk *disk, const struct io_request *request)
{
    uint64_t offset = request->offset;

    disk->write_count++;
    disk->read_count += request->action == IO_READ;
    if (request->action > IO_PROBE)
        return run_command(disk, request);
    for (const struct iovec *part = request->parts; part < request->parts + request->part_count;
         part++) {
        int refusal = request->action == IO_WRITE && !disk->fails_late
                          ? disk_refusal(disk, offset, part->iov_len, true)
                          : 0;

        ASSERT(!disk->is_direct ||
               ((uintptr_t)part->iov_base | part->iov_len | offset) % BLOCK_BYTES == 0);
        if (refusal)
            return refusal;
        if (request->action == IO_WRITE)
            write_range(disk, part->iov_base, offset, part->iov_len);
        else if (offset + part->iov_len <= disk->size &&
                 !(disk->unreadable_offset &&
                   ranges_overlap(offset, part->iov_len, disk->unreadable_offset, 1)))
            disk_read(disk, part->iov_base, offset, part->iov_len);
        else
            return -EIO;
        if (request->is_direct)
            read_stored(disk, part->iov_base, (struct range){offset, offset + part->iov_len});
        offset += part->iov_len;
        disk->read_bytes += request->action == IO_READ ? part->iov_len : 0;
    }
    return 0;
}

int disk_probe(const struct sim_disk *disk, struct io_request *request)
{
    uint64_t end = request->offset + request->length, at = request->offset;
    bool is_hole = !disk_block(disk, at / BLOCK_BYTES)->bytes;

    while (at < end && is_hole == !disk_block(disk, at / BLOCK_BYTES)->bytes)
        at = block_end(at, end);
    request->length = at - request->offset;
    return is_hole;
}

/* Returns false if a write was lost, to a bad block or because of `fails`. */
static bool sync_writes(struct sim_disk *disk, uint64_t covered_writes, struct range covered,
                        bool fails)
{
    struct range bad =
        disk->fails_late ? range_widen(disk->unwritable, BLOCK_BYTES) : (struct range){0};
    bool is_clean = true;

    disk->sync_count += !fails;
    LIST_EACH (undo, &disk->undos, struct undo, link) {
        bool is_lost = fails || lies_in(undo, bad);

        if (undo->is_doomed || (!is_lost && undo->write_number > covered_writes) ||
            !lies_in(undo, covered))
            continue;
        if (is_lost) {
            undo->is_doomed = true;
            undo->is_cached = is_clean = false;
            disk->doomed_count++;
        } else {
            undo_free(undo);
        }
    }
    return is_clean;
}

static bool has_power(struct sim *sim)
{
    return ++sim->disk_call_count < sim->cut_power_at || sim->cut_power_at == 0;
}

static void call_free(struct disk_call *call)
{
    sim_unschedule(call->disk->host->sim, &call->event);
    list_remove(&call->link);
    free(call);
}

static void start_own_sync(struct disk_call *call)
{
    const struct io_request *request = call->request;
    struct sim *sim = call->disk->host->sim;

    call->is_syncing = true;
    call->covered_writes = call->disk->write_count;
    call->covered = (struct range){request->offset, request->offset};
    for (size_t i = 0; i < request->part_count; i++)
        call->covered.end += request->parts[i].iov_len;
    sim_schedule(sim, &call->event, sim->now_us + sim_delay(sim, call->disk->latency_us));
}

static void call_ended(struct sim *sim, struct sim_event *event)
{
    struct disk_call *call = container_of(event, struct disk_call, event);
    struct sim_disk *disk = call->disk;
    enum io_action action = call->request->action;
    bool fails = sim_chance(sim, action == IO_READ ? disk->read_failure_percent
                                                   : disk->write_failure_percent);
    int result = 0;

    if (!has_power(sim))
        return;
    if (call->is_syncing)
        result = sync_writes(disk, call->covered_writes, call->covered, fails) ? 0 : -EIO;
    else if (action == IO_PROBE)
        result = disk_probe(disk, call->request);
    else if (!fails || action == IO_WRITE_BACK || sim_chance(sim, 50)) /* a failed write may land */
        result = transfer(disk, call->request);
    if (call->request->is_durable && !call->is_syncing && !fails && result == 0) {
        start_own_sync(call);
        return;
    }
    if (!fails && result >= 0)
        disk->progress_us = sim->now_us;
    sim_complete(call->process, call->request,
                 fails ? action == IO_WRITE && sim_chance(sim, 50) ? -ENOSPC : -EIO : result);
    call_free(call);
}

static void start_call(struct disk_call *call)
{
    const struct sim_disk *disk = call->disk;
    struct sim *sim = disk->host->sim;
    bool is_slow_read = call->request->action == IO_READ && disk->read_latency_us;

    sim_schedule(sim, &call->event,
                 sim->now_us + disk->stall_us +
                     sim_delay(sim, is_slow_read ? disk->read_latency_us : disk->latency_us));
}

/* Returns whether the call has to wait for disk_heal(). */
static bool take_hang(struct sim_disk *disk, enum io_action action)
{
    enum disk_hang hang = disk->hang;
    bool is_read = action == IO_READ || action == IO_PROBE;

    if (hang == (is_read ? HANG_NEXT_READ : HANG_NEXT_WRITE)) {
        disk->hang = HANG_NONE;
        return true;
    }
    return hang == HANG_ALL || (hang == HANG_WRITES && !is_read);
}

void disk_submit(struct sim_process *process, struct io_request *request)
{
    struct sim_disk *disk = process->disks[request->handle];
    struct disk_call *call = calloc(1, sizeof *call);

    ASSERT(call);
    *call = (struct disk_call){.event.fire = call_ended,
                               .disk = disk,
                               .process = process,
                               .request = request,
                               .covered_writes = disk->write_count,
                               .is_syncing = request->action == IO_SYNC,
                               .covered = RANGE_ALL};
    list_append(&disk->calls, &call->link);
    if (!take_hang(disk, request->action))
        start_call(call);
}

int disk_call(struct io *io, struct io_request *request)
{
    struct sim_process *process = sim_process_of(io);
    struct sim_disk *disk = process->disks[request->handle];

    if (request->action != IO_READ && !has_power(process->host->sim))
        return -EIO;
    if (request->action != IO_SYNC)
        return transfer(disk, request);
    sync_writes(disk, disk->write_count, RANGE_ALL, false);
    return 0;
}

struct sim_disk *disk_find(struct sim *sim, const char *path)
{
    LIST_EACH (disk, &sim->disks, struct sim_disk, link) {
        if (strcmp(disk->path, path) == 0)
            return disk;
    }
    return NULL;
}

struct sim_disk *disk_new(struct sim_host *host, const char *path, uint64_t size)
{
    struct sim_disk *disk = calloc(1, sizeof *disk);

    ASSERT(disk && text_copy(disk->path, sizeof disk->path, path));
    disk->host = host;
    disk->origin = size > host->sim->origin ? host->sim->origin : 0;
    disk->inode = ++host->sim->last_inode;
    disk->lock_id = 1 + sim_below(host->sim, UINT64_MAX);
    disk->latency_us = (uint64_t)50 << sim_below(host->sim, 7);
    disk->cannot_punch = sim_chance(host->sim, 20);
    grow(disk, size);
    list_init(&disk->undos);
    list_init(&disk->calls);
    list_append(&host->sim->disks, &disk->link);
    return disk;
}

struct sim_disk *disk_new_device(struct sim_host *host, const char *path, uint64_t size)
{
    static const uint64_t chunks[] = {0, BLOCK_BYTES, 16 * KIB, 64 * KIB, GIB};
    struct sim_disk *disk = disk_new(host, path, size);

    disk->is_device = true;
    disk->punch_allocates = sim_chance(host->sim, 70);
    disk->cannot_punch = sim_chance(host->sim, 50);
    disk->chunk_bytes = chunks[sim_below(host->sim, COUNT_OF(chunks))];
    return disk;
}

void disk_refuse_some_writes(struct sim_disk *disk)
{
    struct sim *sim = disk->host->sim;

    if (sim_chance(sim, 40)) {
        disk->space_blocks = disk->used_blocks + 1;
        sim_say(sim, "%s is full", disk->path);
        return;
    }
    disk->unwritable.start =
        disk->origin + round_down(sim_below(sim, disk->size - disk->origin), BLOCK_BYTES);
    disk->unwritable.end = disk->unwritable.start + (BLOCK_BYTES << sim_below(sim, 4));
    /* Ceph has no page cache. */
    disk->fails_late = strncmp(disk->path, "rbd:", 4) != 0 && sim_chance(sim, 50);
    sim_say(sim, "%s has bad blocks at %zu", disk->path, (size_t)disk->unwritable.start);
}

void disk_heal(struct sim_disk *disk)
{
    bool was_slow = disk->stall_us > 0;

    disk->write_failure_percent = disk->read_failure_percent = disk->space_blocks = 0;
    disk->stall_us = 0;
    disk->hang = HANG_NONE;
    disk->unwritable = (struct range){0};
    /* Speed up the calls in flight too. Otherwise the fault would outlast its excuse. */
    LIST_EACH (call, &disk->calls, struct disk_call, link) {
        if (was_slow || call->event.order == 0)
            start_call(call);
    }
}

bool disk_open(struct io *io, const char *path, unsigned flags, uint64_t create_bytes,
               struct io_disk *opened, struct failure *failure)
{
    struct sim_process *process = sim_process_of(io);
    struct sim_disk *disk = disk_find(process->host->sim, path);

    if (!disk && !(flags & IO_OPEN_CREATE))
        return FAIL(failure, "%s does not exist", path);
    if (!disk)
        disk = disk_new(process->host, path, create_bytes);
    disk->is_direct = flags & IO_OPEN_DIRECT;
    *opened =
        (struct io_disk){.handle = sim_free_handle(process),
                         .size = disk->size,
                         .lock_id = disk->lock_id,
                         .punch = disk->punch_allocates ? IO_PUNCH_MAY_ALLOCATE : IO_PUNCH_FREES,
                         .is_device = disk->is_device};
    process->disks[opened->handle] = disk;
    return true;
}

void disk_write(struct sim_disk *disk, const uint8_t *bytes, uint64_t offset, size_t length)
{
    write_range(disk, bytes, offset, length);
    sync_writes(disk, disk->write_count, RANGE_ALL, false);
}

void disk_enlarge(struct sim_disk *disk, uint64_t size)
{
    grow(disk, size);
}

void disk_empty(struct sim_disk *disk, uint64_t size)
{
    write_range(disk, NULL, 0, disk->size);
    grow(disk, size);
    disk->size = size;
}

void disk_flip_bit(struct sim_disk *disk, uint64_t offset)
{
    uint8_t *block = disk_block(disk, offset / BLOCK_BYTES)->bytes;

    if (block)
        block[offset % BLOCK_BYTES] ^= 1;
}

bool disk_is_newest(const struct sim_disk *disk, uint64_t offset)
{
    return disk_block(disk, offset / BLOCK_BYTES)->syncs_before + 1 >= disk->sync_count;
}

void disks_abandon(struct sim_process *process)
{
    struct sim *sim = process->host->sim;

    LIST_EACH (disk, &sim->disks, struct sim_disk, link) {
        LIST_EACH (call, &disk->calls, struct disk_call, link) {
            if (call->process != process)
                continue;
            if (call->request->action != IO_READ && !call->is_syncing &&
                call->request->action != IO_PROBE && sim_chance(sim, 50))
                transfer(disk, call->request);
            call_free(call);
        }
    }
}

/* Undoes writes from newest to oldest, so that each sector ends at a version that it once had. */
static void lose_power(struct sim *sim, struct sim_disk *disk)
{
    static const uint64_t percents[] = {0, 3, 30, 100};
    uint64_t percent = percents[sim_below(sim, COUNT_OF(percents))];
    size_t unit = sim_chance(sim, 50) ? SECTOR_BYTES : BLOCK_BYTES;

    for (struct list *at_undo = disk->undos.previous; at_undo != &disk->undos;) {
        struct undo *undo = container_of(at_undo, struct undo, link);

        at_undo = at_undo->previous;

        for (size_t at = 0; at < BLOCK_BYTES; at += unit) {
            if (!undo->is_doomed && !sim_chance(sim, percent))
                continue;
            if (!disk_block(disk, undo->block)->bytes)
                set_block(disk, undo->block, copy_block(NULL));
            if (undo->bytes)
                memcpy(disk_block(disk, undo->block)->bytes + at, undo->bytes + at, unit);
            else
                memset(disk_block(disk, undo->block)->bytes + at, 0, unit);
        }
        undo_free(undo);
    }
    disk->doomed_count = 0;
    disk->lock_id = 1 + sim_below(sim, UINT64_MAX);
}

void disks_lose_power(struct sim_host *host)
{
    LIST_EACH (disk, &host->sim->disks, struct sim_disk, link) {
        if (disk->host == host)
            lose_power(host->sim, disk);
    }
}

void disk_remove(struct sim_disk *disk)
{
    ASSERT(list_is_empty(&disk->calls));
    LIST_EACH (undo, &disk->undos, struct undo, link)
        undo_free(undo);
    for (size_t i = 0; i < disk->capacity; i++)
        free(disk->blocks[i].bytes);
    free(disk->blocks);
    list_remove(&disk->link);
    free(disk);
}

void disks_free(struct sim *sim)
{
    LIST_EACH (disk, &sim->disks, struct sim_disk, link)
        disk_remove(disk);
}
