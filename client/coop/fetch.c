#include "client/coop/fetch.h"

#include <errno.h>

enum {
    HOPS_MAX = 4
};

static void ask_server(struct fetch *fetch);

static void arrive(struct fetch *fetch, size_t index, struct page *page, bool is_master)
{
    fetch->op->pages[index] = page;
    fetch->missing &= ~bit(index);
    fetch->masters |= is_master ? bit(index) : 0;
}

/* The hints were current when they were sent. They are used only if no grant has arrived since the
 * fetch began. This client has then held each of its leases throughout, so no other host has
 * written those blocks. */
static bool take_hints(const struct fetch *fetch, const struct hints_message *hints)
{
    return fetch->grant_count != fetch->coop->volumes.all[fetch->volume].grant_count ||
           coop_cache_take_hints(fetch->coop, fetch->volume, hints);
}

/* Reading from holders. */

static void answered(struct lookup *lookup, const struct message *answer);

static bool hinted(struct lookup *lookup, const struct hints_message *hints)
{
    return take_hints(container_of(lookup, struct fetch_lookup, lookup)->fetch, hints);
}

/* Hints are requested once from each holder that the server has just named. */
static bool wants_hints(const struct fetch *fetch, size_t index)
{
    if (!fetch->coop->policy->asks_for_hints || !(fetch->redirected & bit(index)))
        return false;
    EACH_BIT (i, fetch->looked_up) {
        if (fetch->locations[i].holder == fetch->locations[index].holder)
            return false;
    }
    return true;
}

/* The block may already be here as a forwarded block. Returns false if it is not, and there is no
 * holder to ask. */
static bool look_up(struct fetch *fetch, size_t index, unsigned hop_count)
{
    struct coop_cache *coop = fetch->coop;
    struct fetch_lookup *slot = &fetch->lookups[index];
    struct page *page = coop_cache_take_forwarded(coop, fetch->volume, fetch->locations[index]);

    if (page) {
        coop_cache_count_reads(coop, fetch->volume, COUNTER_READ_LOCAL_BLOCKS, 1);
        arrive(fetch, index, page, true);
        return true;
    }
    *slot = (struct fetch_lookup){
        .lookup = {.done = answered,
                   .hinted = wants_hints(fetch, index) ? hinted : NULL,
                   .session = coop_cache_session(coop, fetch->volume),
                   .volume_id = coop->volumes.all[fetch->volume].id,
                   .location = fetch->locations[index]},
        .fetch = fetch,
        .hop_count = hop_count,
    };
    if (hop_count > HOPS_MAX || !peer_cache_client_look_up(&coop->peer_client, &slot->lookup))
        return false;
    coop->counters->peer_lookups++;
    fetch->looked_up |= bit(index);
    return true;
}

/* Asks the first of the disk caches from that rank on that is worth asking. */
static void look_up_on_disk(struct fetch *fetch, size_t index, unsigned rank)
{
    struct coop_cache *coop = fetch->coop;
    struct fetch_lookup *slot = &fetch->lookups[index];

    for (; rank < DISK_HOLDERS_MAX; rank++) {
        *slot = (struct fetch_lookup){
            .lookup = {.done = answered,
                       .session = coop_cache_session(coop, fetch->volume),
                       .volume_id = coop->volumes.all[fetch->volume].id,
                       .location = {.block = fetch->op->offset / BLOCK_BYTES + index,
                                    .holder = fetch->on_disks.holders[rank]},
                       .map_id = fetch->on_disks.map_id,
                       .newest_mark = fetch->on_disks.newest_mark},
            .fetch = fetch,
            .hop_count = rank,
        };
        if (peer_cache_client_look_up(&coop->peer_client, &slot->lookup)) {
            coop->counters->peer_lookups++;
            fetch->looked_up |= bit(index);
            return;
        }
    }
}

/* The directory does not know these copies, so they have no version. */
static void arrive_from_disk(struct fetch *fetch, size_t index, struct page *page)
{
    fetch->locations[index] =
        (struct block_location){.block = fetch->op->offset / BLOCK_BYTES + index};
    fetch->from_disks |= bit(index);
    arrive(fetch, index, page, false);
}

static void answered(struct lookup *lookup, const struct message *answer)
{
    struct fetch_lookup *slot = container_of(lookup, struct fetch_lookup, lookup);
    struct fetch *fetch = slot->fetch;
    size_t index = (size_t)(slot - fetch->lookups);

    fetch->looked_up &= ~bit(index);
    if (answer && answer->type == MESSAGE_FOUND) {
        struct page *page = payload_to_page(answer->found.data, 0, fetch->coop->pages);

        coop_cache_count_reads(fetch->coop, fetch->volume, COUNTER_READ_PEER_BLOCKS, 1);
        if (lookup->map_id)
            arrive_from_disk(fetch, index, page);
        else
            arrive(fetch, index, page, answer->found.is_master);
    } else if (lookup->map_id) {
        look_up_on_disk(fetch, index, slot->hop_count + 1);
    } else if (answer && answer->missed.next_holder) {
        fetch->locations[index].holder = answer->missed.next_holder;
        look_up(fetch, index, slot->hop_count + 1);
    }
    if (fetch->looked_up == 0)
        ask_server(fetch);
}

/* Reading from the server. */

static bool is_awaited(const struct fetch *fetch, uint64_t offset)
{
    const struct op *op = fetch->op;

    return offset % BLOCK_BYTES == 0 && offset >= op->offset && offset < op_end(op) &&
           (fetch->missing & ~fetch->redirected & bit(op_page_index(op, offset)));
}

static bool take_data(struct fetch *fetch, const struct data_message *block)
{
    size_t index = op_page_index(fetch->op, block->offset);

    if (!is_awaited(fetch, block->offset) ||
        block->data.length != block_end(block->offset, op_end(fetch->op)) - block->offset)
        return false;
    fetch->locations[index] =
        (struct block_location){block->offset / BLOCK_BYTES, block->version, 0};
    coop_cache_count_reads(fetch->coop, fetch->volume, COUNTER_READ_SERVER_BLOCKS, 1);
    arrive(fetch, index, payload_to_page(block->data, block->offset, fetch->coop->pages),
           block->is_master);
    return true;
}

static bool take_redirect(struct fetch *fetch, const struct redirect_message *redirect)
{
    size_t index = op_page_index(fetch->op, redirect->offset);

    if (!is_awaited(fetch, redirect->offset) || redirect->version == 0 ||
        (fetch->call.read_flags & (READ_SHARED | READ_LAST_RESORT)) != READ_SHARED)
        return false;
    fetch->locations[index] = (struct block_location){redirect->offset / BLOCK_BYTES,
                                                      redirect->version, redirect->holder};
    fetch->redirected |= bit(index);
    return true;
}

static bool take_disk_redirect(struct fetch *fetch, const struct disk_redirect_message *redirect)
{
    if (fetch->on_disks.map_id || redirect->map_id == 0 || !(fetch->call.read_flags & READ_DISKS) ||
        (redirect->blocks & ~(fetch->missing & ~fetch->redirected)))
        return false;
    fetch->on_disks = *redirect;
    fetch->redirected |= redirect->blocks;
    return true;
}

static bool take_block(struct call *call, const struct message *message)
{
    struct fetch *fetch = container_of(call, struct fetch, call);

    if (message->type == MESSAGE_HINTS)
        return take_hints(fetch, &message->hints);
    if (message->type == MESSAGE_DISK_REDIRECT)
        return take_disk_redirect(fetch, &message->disk_redirect);
    return message->type == MESSAGE_DATA ? take_data(fetch, &message->data)
                                         : take_redirect(fetch, &message->redirect);
}

static void server_answered(struct op *op, int result)
{
    struct fetch *fetch = op->submitter;

    if (result < 0 || fetch->missing != fetch->redirected) {
        fetch->done(fetch, result < 0 ? result : -EIO);
        return;
    }
    if (fetch->redirected == 0)
        disk_volume_note_server_read(fetch->coop->volumes.all[fetch->volume].disk,
                                     io_recent_us(fetch->coop->blocks.io) - fetch->asked_us);
    EACH_BIT (i, fetch->redirected) {
        if (fetch->on_disks.blocks & bit(i))
            look_up_on_disk(fetch, i, 0);
        else
            look_up(fetch, i, 1);
    }
    fetch->on_disks.blocks = 0;
    if (fetch->looked_up == 0)
        ask_server(fetch);
}

static bool has_forwarded(const struct fetch *fetch)
{
    EACH_BIT (i, fetch->missing) {
        if (cache_find(&fetch->coop->blocks, fetch->volume | FORWARDED_KEY,
                       fetch->op->offset / BLOCK_BYTES + i))
            return true;
    }
    return false;
}

static void ask_server(struct fetch *fetch)
{
    struct coop_cache *coop = fetch->coop;

    if (fetch->missing == 0 || !coop_cache_session(coop, fetch->volume)->is_up) {
        fetch->done(fetch, fetch->missing ? -ENOTCONN : 0);
        return;
    }
    coop->counters->server_reads++;
    fetch->redirected = 0;
    fetch->asked_us = io_recent_us(coop->blocks.io);
    fetch->op->done = server_answered;
    fetch->op->submitter = fetch;
    fetch->call = (struct call){
        .op = fetch->op,
        .volume_id = coop->volumes.all[fetch->volume].id,
        .wanted = fetch->missing,
        .read_flags = coop->policy->read_flags | (fetch->server_count++ ? READ_LAST_RESORT : 0) |
                      (has_forwarded(fetch) ? READ_HAS_FORWARDED : 0) |
                      (coop->is_sharing && !fetch->on_disks.map_id ? READ_DISKS : 0),
        .take_block = take_block,
    };
    session_call(coop_cache_session(coop, fetch->volume), &fetch->call);
}

/* Starting. */

static void follow_hints(struct fetch *fetch)
{
    uint64_t first = fetch->op->offset / BLOCK_BYTES;

    EACH_BIT (i, fetch->missing) {
        if (coop_cache_find_hint(fetch->coop, fetch->volume, first + i, &fetch->locations[i]))
            look_up(fetch, i, 1);
    }
    if (fetch->looked_up == 0)
        ask_server(fetch);
}

static void disk_was_read(struct cache_read *read)
{
    struct fetch *fetch = container_of(read, struct fetch, disk_read);

    EACH_BIT (i, read->found) {
        coop_cache_count_reads(fetch->coop, fetch->volume, COUNTER_READ_LOCAL_BLOCKS, 1);
        coop_cache_count_reads(fetch->coop, fetch->volume, COUNTER_READ_DISK_CACHE_BLOCKS, 1);
        arrive_from_disk(fetch, i, fetch->op->pages[i]);
    }
    follow_hints(fetch);
}

void fetch_start(struct fetch *fetch)
{
    const struct coop_volume *volume = &fetch->coop->volumes.all[fetch->volume];

    fetch->masters = fetch->from_disks = fetch->looked_up = fetch->redirected = 0;
    fetch->server_count = 0;
    fetch->grant_count = volume->grant_count;
    fetch->on_disks = (struct disk_redirect_message){0};
    fetch->call = (struct call){0};
    fetch->disk_read = (struct cache_read){.done = disk_was_read,
                                           .first_block = fetch->op->offset / BLOCK_BYTES,
                                           .wanted = fetch->missing,
                                           .pages = fetch->op->pages};
    if (volume->disk && fetch->missing)
        disk_volume_read(volume->disk, &fetch->disk_read);
    else
        follow_hints(fetch);
}

void fetch_cancel(struct fetch *fetch)
{
    cache_read_cancel(&fetch->disk_read);
    call_cancel(&fetch->call);
    EACH_BIT (i, fetch->looked_up)
        lookup_cancel(&fetch->lookups[i].lookup);
    fetch->looked_up = 0;
}
