#include "client/cache/warm.h"

#include "base/units.h"
#include "client/dispatch.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

enum {
    POLL_MS = 1,
    RETRY_MS = 100,
    REPORT_MS = 250,
    STALL_MS = 10000,
    /* A block that other hosts keep writing is left out after this many reads. */
    TRIES_MAX = 3,
};

static struct disk_cache *cache_of(const struct cache_warm *warm)
{
    return warm->context->disk_cache;
}

static bool is_all_cached(const struct cache_warm *warm, const struct op *op)
{
    for (size_t i = 0; i < op_page_count(op); i++) {
        if (!disk_volume_is_warm(warm->volume->disk, op->offset / BLOCK_BYTES + i))
            return false;
    }
    return true;
}

static void op_ended(struct op *op, int result)
{
    struct warm_op *slot = container_of(op, struct warm_op, op);
    struct cache_warm *warm = slot->warm;
    uint64_t now_ms = io_now_ms(warm->context->io);

    op_drop_pages(op);
    slot->state = WARM_OP_IDLE;
    io_soon(warm->context->io, &warm->pump);
    if (result < 0) {
        warm->error = result;
    } else if (op->kind == OP_STATUS) {
        /* A block that has any data is read whole. */
        warm->data_end = round_up(op->offset + op->status_length, BLOCK_BYTES);
        if (op->status & OP_STATUS_ZERO)
            warm->offset = op->offset + op->status_length == warm->volume->info.size
                               ? warm->data_end
                               : round_down(op->offset + op->status_length, BLOCK_BYTES);
        warm->progress_ms = now_ms;
    } else if (is_all_cached(warm, op) ||
               (disk_volume_is_usable(warm->volume->disk) && ++slot->try_count == TRIES_MAX)) {
        warm->read_bytes += op->length;
        warm->progress_ms = now_ms;
    } else {
        slot->state = WARM_OP_MISSED;
        warm->retry_ms = now_ms + RETRY_MS;
    }
}

static void run(struct warm_op *slot, enum op_kind kind, uint64_t offset, uint32_t length)
{
    slot->state = WARM_OP_RUNNING;
    slot->op = (struct op){.kind = kind,
                           .flags = kind == OP_READ ? OP_WARM | OP_SCAN : 0,
                           .offset = offset,
                           .length = length,
                           .done = op_ended};
    dispatch_take(slot->warm->volume, &slot->op);
}

static size_t count_reads(const struct cache_warm *warm, enum warm_op_state state)
{
    size_t count = 0;

    for (size_t i = 0; i < WARM_READS_MAX; i++)
        count += warm->reads[i].state == state;
    return count;
}

/* More would only evict what it has read. */
static bool has_filled_cache(const struct cache_warm *warm)
{
    return warm->read_bytes >= disk_cache_capacity_bytes(cache_of(warm));
}

static bool has_more(const struct cache_warm *warm)
{
    return warm->offset < warm->volume->info.size && !has_filled_cache(warm);
}

static void start_ops(struct cache_warm *warm, uint64_t now_ms)
{
    uint64_t size = warm->volume->info.size;

    for (struct warm_op *slot = warm->reads; slot < warm->reads + WARM_READS_MAX; slot++) {
        size_t running_count = count_reads(warm, WARM_OP_RUNNING);
        uint64_t offset = warm->offset, room = cache_writer_room(&cache_of(warm)->writer);
        uint32_t length;

        if (room < (running_count + 1) * WARM_READ_PAGES)
            return;
        if (slot->state == WARM_OP_MISSED && now_ms >= warm->retry_ms)
            run(slot, OP_READ, slot->op.offset, slot->op.length);
        if (slot->state != WARM_OP_IDLE || offset >= warm->data_end || !has_more(warm))
            continue;
        length = (uint32_t)min_u64(min_u64(warm->data_end, size) - offset,
                                   (uint64_t)WARM_READ_PAGES * BLOCK_BYTES);
        warm->offset += length;
        slot->try_count = 0;
        run(slot, OP_READ, offset, length);
    }
    if (warm->status.state == WARM_OP_IDLE && warm->offset >= warm->data_end && has_more(warm))
        run(&warm->status, OP_STATUS, warm->offset,
            op_longest(OP_STATUS, warm->offset, size - warm->offset));
}

/* Replies. */

static void report_progress(struct cache_warm *warm)
{
    char line[160];

    snprintf(line, sizeof line, "%" PRIu64 "%% of the volume done, %s of data read\n",
             min_u64(warm->offset / (warm->volume->info.size / 100 + 1), 100),
             size_text(warm->read_bytes).text);
    link_send(warm->link, MESSAGE(admin_text, .text = payload_of_text(line)));
}

static void reply(struct cache_warm *warm, int result, const char *text)
{
    status_reply(warm->link, result, text);
    link_finish(warm->link);
    warm->link = NULL;
}

static void reply_done(struct cache_warm *warm)
{
    struct failure text;

    failure_set(&text, "read %s; the disk cache now has %s of the volume%s",
                size_text(warm->read_bytes).text,
                size_text(warm->volume->disk->cached.block_count * BLOCK_BYTES).text,
                warm->offset < warm->volume->info.size ? ", and no room for the rest" : "");
    reply(warm, 0, text.text);
}

static void reply_failed(struct cache_warm *warm)
{
    struct failure text;

    if (warm->error)
        failure_set(&text, "cannot read the volume: %s; see `deferctl status`",
                    strerror(-warm->error));
    else if (cache_device_check(&cache_of(warm)->device, &text) == CACHE_OK)
        failure_set(&text,
                    "no block has entered the disk cache for %s. The volume's server may be "
                    "down, of an older release, or unable to keep a change map; see "
                    "`deferctl status`",
                    duration_text(STALL_MS).text);
    reply(warm, -EIO, text.text);
}

static void pump(struct io_task *task)
{
    struct cache_warm *warm = container_of(task, struct cache_warm, pump);
    uint64_t now_ms = io_now_ms(warm->context->io);
    bool is_ready, is_running;

    if (!warm->volume)
        return;
    is_ready = cache_of(warm)->is_loaded && warm->volume->info.id != 0;
    if (warm->link && is_ready && !warm->error)
        start_ops(warm, now_ms);
    is_running = warm->status.state == WARM_OP_RUNNING || count_reads(warm, WARM_OP_RUNNING) > 0;
    if (!warm->link && !is_running)
        warm->volume = NULL;
    if (!warm->link)
        return;
    /* An op that is running fails by itself, after `io_timeout`. */
    if (warm->error || (!is_running && now_ms >= warm->progress_ms + STALL_MS))
        reply_failed(warm);
    else if (is_ready && !is_running && !has_more(warm) && count_reads(warm, WARM_OP_MISSED) == 0)
        reply_done(warm);
    if (warm->link && now_ms >= warm->reported_ms + REPORT_MS) {
        warm->reported_ms = now_ms;
        report_progress(warm);
    }
    io_timer_set(warm->context->io, &warm->timer, now_ms + POLL_MS);
}

static void timer_fired(struct io_timer *timer)
{
    pump(&container_of(timer, struct cache_warm, timer)->pump);
}

/* The link. */

static enum handler_result link_message(struct link *link, const struct message *message)
{
    (void)link;
    (void)message;
    return HANDLER_INVALID;
}

static void link_closed(struct link *link)
{
    ((struct cache_warm *)link->user)->link = NULL;
}

static const char *find_obstacle(const struct cache_warm *warm, const struct client_volume *volume)
{
    if (!cache_of(warm))
        return "it has no `disk_cache`; add one to its config, and restart it";
    if (!volume)
        return "its config does not have that volume";
    if (!volume->disk)
        return "the volume has `use_disk_cache = false`";
    return warm->volume ? "another `deferctl cache warm` is running there; try again later" : NULL;
}

void cache_warm_start(struct cache_warm *warm, struct link *link, const char *volume)
{
    static const struct link_handler handler = {.message = link_message, .closed = link_closed};
    struct client_volume *found = NULL;

    EACH_CLIENT_VOLUME (at, warm->context)
        found = strcmp(at->conf->name, volume) == 0 ? at : found;
    if (find_obstacle(warm, found)) {
        status_reply(link, -ENOENT, find_obstacle(warm, found));
        return;
    }
    link->handler = &handler;
    link->user = warm;
    warm->link = link;
    warm->volume = found;
    warm->offset = warm->data_end = warm->read_bytes = warm->retry_ms = 0;
    warm->progress_ms = warm->reported_ms = io_now_ms(warm->context->io);
    warm->error = 0;
    warm->status = (struct warm_op){.warm = warm};
    for (size_t i = 0; i < WARM_READS_MAX; i++)
        warm->reads[i] = (struct warm_op){.warm = warm};
    io_soon(warm->context->io, &warm->pump);
}

void cache_warm_init(struct cache_warm *warm, struct client_context *context)
{
    context->own_op_count += WARM_READS_MAX + 1;
    warm->context = context;
    warm->pump.run = pump;
    warm->timer.fire = timer_fired;
    page_pool_reserve(context->pages, (size_t)WARM_READS_MAX * WARM_READ_PAGES);
}
