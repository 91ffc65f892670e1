#include "nbdsrv/store/store_monitor.h"

#include "base/units.h"

#include <errno.h>
#include <inttypes.h>

enum {
    TICK_MS_MAX = 250,
    /* A disk may take seconds to fail a read, so probes get a twentieth of its time at most. */
    PROBE_PAUSE_FACTOR = 20,
};

/* Faults. */

/* Which of the 64 blocks from `first_block` on lie in the range. */
static uint64_t blocks_within(uint64_t first_block, struct range range)
{
    uint64_t start = range.start / BLOCK_BYTES, end = range.end / BLOCK_BYTES;

    return first_bits(end - min_u64(end, first_block)) &
           ~first_bits(start - min_u64(start, first_block));
}

static void clear_faults(struct block_faults *faults, struct range range)
{
    size_t kept = 0;

    for (struct block_fault *at = faults->all; at < faults->all + faults->count; at++) {
        at->blocks &= ~blocks_within(at->first_block, range);
        if (at->blocks)
            faults->all[kept++] = *at;
    }
    faults->count = kept;
}

/* If there is no room, the faults that are noted already keep the store unhealthy. */
static void add_fault(struct block_faults *faults, struct range range)
{
    struct block_fault fault = {range.start / BLOCK_BYTES, 0};

    fault.blocks = blocks_within(fault.first_block, range);
    for (const struct block_fault *at = faults->all; at < faults->all + faults->count; at++) {
        EACH_BIT (i, at->blocks) {
            if (at->first_block + i - fault.first_block < 64)
                fault.blocks &= ~bit(at->first_block + i - fault.first_block);
        }
    }
    if (fault.blocks && faults->count < STORE_MONITOR_FAULTS_MAX)
        faults->all[faults->count++] = fault;
}

static uint64_t first_offset(const struct block_faults *faults)
{
    return (faults->all->first_block + (uint64_t)__builtin_ctzll(faults->all->blocks)) *
           BLOCK_BYTES;
}

void store_monitor_note_result(struct store_monitor *monitor, const struct op *op, int result)
{
    struct io *io = monitor->store->io;
    struct block_faults *faults = op->kind == OP_READ    ? &monitor->reads
                                  : op->kind == OP_FLUSH ? &monitor->flushes
                                                         : &monitor->writes;
    struct range range;

    if ((result == 0 && faults->count == 0) || op->kind == OP_STATUS || result == -ENOTCONN ||
        (result == -ENOTSUP && (op->flags & OP_FAST)) || monitor->store->is_abandoned)
        return;
    range = op->kind == OP_FLUSH ? (struct range){0, BLOCK_BYTES} : op_blocks(op);
    if (result == 0) {
        clear_faults(faults, range);
        return;
    }
    /* Writing a whole zeroed range back would allocate it. */
    if (op->kind == OP_ZERO || op->kind == OP_TRIM)
        range.end = range.start + BLOCK_BYTES;
    add_fault(faults, range);
    faults->result = result;
    faults->last_ms = io_recent_ms(io);
    io_soon(io, &monitor->review);
    if (op->kind == OP_READ && op != &monitor->probe && diag_is_due(io, &monitor->warning_limit))
        diag(io, DIAG_ERROR,
             "volume %s: cannot read %" PRIu32 " bytes at offset %" PRIu64
             " of its backing store: %s",
             monitor->volume->name, op->length, op->offset, strerror(-result));
}

void store_monitor_forget(struct store_monitor *monitor)
{
    monitor->reads.count = monitor->writes.count = monitor->flushes.count = 0;
}

/* Health. */

static void assess_writes(const struct store_monitor *monitor, struct health *health)
{
    const struct block_faults *faults =
        monitor->writes.count ? &monitor->writes : &monitor->flushes;
    const char *backing = monitor->volume->backing, *cause = strerror(-faults->result);

    if (health_of_write_error(faults->result) == HEALTH_FULL)
        health_set(
            health, HEALTH_FULL,
            "its backing store %s is full (%s), so writes wait; make room there, or trim the "
            "volume",
            backing, cause);
    else if (faults == &monitor->writes)
        health_set(health, HEALTH_FAILING,
                   "its backing store %s refuses writes, as at offset %" PRIu64
                   " (%s); repair it, and they are tried again",
                   backing, first_offset(faults), cause);
    else
        health_set(
            health, HEALTH_FAILING,
            "its backing store %s fails every flush (%s); repair it, and the writes are tried "
            "again",
            backing, cause);
}

static void assess(const struct store_monitor *monitor, struct health *health)
{
    const struct store *store = monitor->store;
    const char *backing = monitor->volume->backing;
    uint64_t stall_ms = store_stall_ms(store, monitor->lease_ms);

    health->state = HEALTH_OK;
    if (monitor->examine)
        monitor->examine(monitor->user, health);
    if (health->state != HEALTH_OK)
        return;
    if (store->has_lost_writes)
        health_set(health, HEALTH_FAILING,
                   "its backing store may have lost unflushed writes of the server's own NBD "
                   "clients; check them and %s, and restart nbdsrv",
                   backing);
    else if (store->backing->connection == BACKING_MISMATCHED)
        health_set(health, HEALTH_FOREIGN,
                   "its backing store %s does not fit the volume: %s; put the right one back, or "
                   "send nbdsrv SIGHUP if it has grown",
                   backing, store->backing->cause);
    else if (store->backing->connection == BACKING_AWAY)
        health_set(health, HEALTH_AWAY,
                   "no connection to its backing store %s: %s; check that NBD server; trying again",
                   backing, store->backing->cause);
    else if (stall_ms)
        health_set(health, HEALTH_HUNG, "its backing store %s has not answered for %s; check it",
                   backing, duration_text(round_down(stall_ms, 100)).text);
    else if (monitor->writes.count || monitor->flushes.count)
        assess_writes(monitor, health);
    else if (monitor->reads.count)
        health_set(health, HEALTH_DAMAGED,
                   "its backing store %s cannot be read at offset %" PRIu64
                   " (%s); repair it, or write that block again",
                   backing, first_offset(&monitor->reads), strerror(-monitor->reads.result));
}

static enum volume_state volume_state_for(enum health_state state)
{
    switch (state) {
    case HEALTH_OK:
        return VOLUME_OK;
    case HEALTH_DAMAGED:
        return VOLUME_DEGRADED;
    case HEALTH_AWAY:
    case HEALTH_HUNG:
        return VOLUME_RECOVERING;
    default:
        return VOLUME_BLOCKED;
    }
}

void store_monitor_report(const struct store_monitor *monitor, struct node_status *status)
{
    struct health health;

    assess(monitor, &health);
    status_add_health(status, HEALTH_OF_STORE, monitor->volume->name, &health);
    if (health.state != HEALTH_OK)
        status_add_volume(status, monitor->volume->name, 0, volume_state_for(health.state),
                          health.advice.text);
}

static void log_change(struct store_monitor *monitor, const struct health *health)
{
    struct io *io = monitor->store->io;

    /* The probe is about to find out which block of a long read is the bad one. */
    if (health->state == monitor->logged_state ||
        (health->state == HEALTH_DAMAGED && monitor->is_probing))
        return;
    monitor->logged_state = health->state;
    if (health->state == HEALTH_OK)
        diag(io, DIAG_INFO, "volume %s: its backing store is back", monitor->volume->name);
    else
        diag(io, volume_state_for(health->state) == VOLUME_RECOVERING ? DIAG_WARNING : DIAG_ERROR,
             "volume %s: %s", monitor->volume->name, health->advice.text);
}

/* Probes. */

void store_monitor_note_change(struct store_monitor *monitor, struct range range)
{
    if (monitor->is_probing)
        monitor->is_overtaken |= range_touches(range, op_blocks(&monitor->probe));
}

static void probe_done(struct op *op, int result)
{
    struct store_monitor *monitor = container_of(op, struct store_monitor, probe);
    struct io *io = monitor->store->io;
    uint64_t now_ms = io_now_ms(io);

    /* The store orders this write before any later one, so it rewrites the current data. */
    if (result == 0 && op->kind == OP_READ && monitor->rewrites && !monitor->is_overtaken) {
        op->kind = OP_WRITE;
        op->flags = OP_DURABLE;
        store_try(monitor->store, op);
        return;
    }
    op_drop_pages(op);
    monitor->is_probing = false;
    if (result < 0)
        monitor->probe_due_ms =
            now_ms + max_u64(TICK_MS_MAX, PROBE_PAUSE_FACTOR * (now_ms - monitor->probe_began_ms));
    io_soon(io, &monitor->review);
}

static void probe(struct store_monitor *monitor, enum op_kind kind, uint64_t offset, bool rewrites)
{
    uint64_t end = kind == OP_FLUSH ? 0 : block_end(offset, monitor->store->backing->size);

    monitor->probe = (struct op){
        .kind = kind, .offset = offset, .length = (uint32_t)(end - offset), .done = probe_done};
    monitor->is_probing = true;
    monitor->rewrites = rewrites;
    monitor->is_overtaken = false;
    monitor->probe_began_ms = io_recent_ms(monitor->store->io);
    store_try(monitor->store, &monitor->probe);
}

static void probe_if_due(struct store_monitor *monitor)
{
    const struct store *store = monitor->store;
    uint64_t now_ms = io_now_ms(store->io), half_ms = monitor->lease_ms / 2;
    uint64_t failed_ms = max_u64(monitor->writes.last_ms, monitor->flushes.last_ms);
    /* A recent failure means that a destage is retrying, which tests the store just as well. */
    bool is_left_alone = now_ms >= failed_ms + min_u64(half_ms, 2 * (uint64_t)TICK_MS_MAX);

    if (monitor->is_probing || now_ms < monitor->probe_due_ms || store->is_held ||
        store->is_abandoned || store->has_lost_writes || store->backing->size == 0 ||
        store->backing->connection != BACKING_CONNECTED)
        return;
    if (monitor->writes.count && is_left_alone)
        probe(monitor, OP_READ, first_offset(&monitor->writes), true);
    else if (monitor->flushes.count && is_left_alone)
        probe(monitor, OP_FLUSH, 0, false);
    else if (monitor->reads.count)
        probe(monitor, OP_READ, first_offset(&monitor->reads), false);
    else if (monitor->volume->backing_kind == BACKING_NBD && store_idle_ms(store) >= half_ms)
        probe(monitor, OP_STATUS, 0, false); /* so that a hang shows without any load */
}

static void review(struct io_task *task)
{
    struct store_monitor *monitor = container_of(task, struct store_monitor, review);
    struct io *io = monitor->store->io;
    struct health health;

    probe_if_due(monitor);
    assess(monitor, &health);
    log_change(monitor, &health);
    io_timer_by(io, &monitor->tick, io_now_ms(io) + min_u64(monitor->lease_ms / 4, TICK_MS_MAX));
}

static void tick(struct io_timer *timer)
{
    review(&container_of(timer, struct store_monitor, tick)->review);
}

void store_monitors_reserve_pages(struct page_pool *pages, size_t volume_capacity)
{
    page_pool_reserve(pages, volume_capacity);
}

void store_monitor_init(struct store_monitor *monitor, struct store *store,
                        const struct conf_volume *volume, uint64_t lease_ms)
{
    monitor->store = store;
    monitor->volume = volume;
    monitor->lease_ms = lease_ms;
    monitor->review.run = review;
    monitor->tick.fire = tick;
    io_soon(store->io, &monitor->review);
}
