#include "client/cache/drop.h"

#include <errno.h>

enum {
    POLL_MS = 10
};

static bool is_chosen(const struct cache_drop *drop, const struct client_volume *volume)
{
    return !drop->volume[0] || strcmp(drop->volume, volume->conf->name) == 0;
}

/* Dirty data is in the stream too, so its cached copy may go. */
static void drop_blocks(struct cache_drop *drop)
{
    struct disk_cache *disk_cache = drop->context->disk_cache;

    EACH_CLIENT_VOLUME (volume, drop->context) {
        if (!is_chosen(drop, volume))
            continue;
        lease_table_drop(&volume->leases, true);
        coop_cache_forget(&drop->context->coop, volume->key | FORWARDED_KEY, RANGE_ALL);
        disk_volume_drop(volume->disk);
        volume_wake(volume);
    }
    if (disk_cache && disk_cache->is_loaded)
        drop->change_count = max_u64(disk_cache->contents.change_count, 1);
}

static void finish(struct cache_drop *drop, int result, const char *text)
{
    status_reply(drop->link, result, text);
    link_finish(drop->link);
    drop->link = NULL;
}

static void await_disk_cache(struct io_timer *timer)
{
    struct cache_drop *drop = container_of(timer, struct cache_drop, timer);
    struct disk_cache *disk_cache = drop->context->disk_cache;
    struct failure warning;

    if (!drop->link)
        return;
    if (disk_cache && !disk_cache->is_loaded)
        drop->change_count = 0;
    else if (disk_cache && drop->change_count == 0)
        drop_blocks(drop);
    if (!disk_cache || (drop->change_count && disk_cache_save(disk_cache, drop->change_count))) {
        finish(drop, 0, "");
    } else if (disk_cache_is_unwritable(disk_cache, &warning)) {
        failure_prefix(&warning, "its RAM was emptied, but blocks on its disk may come back");
        finish(drop, -EIO, warning.text);
    } else {
        io_timer_set(drop->context->io, timer, io_now_ms(drop->context->io) + POLL_MS);
    }
}

static enum handler_result link_message(struct link *link, const struct message *message)
{
    (void)link;
    (void)message;
    return HANDLER_INVALID;
}

static void link_closed(struct link *link)
{
    ((struct cache_drop *)link->user)->link = NULL;
}

void cache_drop_start(struct cache_drop *drop, struct link *link, const char *volume)
{
    static const struct link_handler handler = {.message = link_message, .closed = link_closed};

    if (drop->link) {
        status_reply(link, -EBUSY, "another `deferctl cache drop` is running; try again");
        return;
    }
    if (volume[0] && !conf_find_volume(drop->context->conf, volume)) {
        status_reply(link, -ENOENT, "its config does not have that volume");
        return;
    }
    link->handler = &handler;
    link->user = drop;
    drop->link = link;
    drop->change_count = 0;
    text_copy(drop->volume, sizeof drop->volume, volume);
    drop_blocks(drop);
    io_timer_set(drop->context->io, &drop->timer, 0);
}

void cache_drop_init(struct cache_drop *drop, struct client_context *context)
{
    *drop = (struct cache_drop){.context = context, .timer.fire = await_disk_cache};
}
