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
        coop->counters->read_local_blocks++;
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

static void answered(struct lookup *lookup, const struct message *answer)
{
    struct fetch_lookup *slot = container_of(lookup, struct fetch_lookup, lookup);
    struct fetch *fetch = slot->fetch;
    size_t index = (size_t)(slot - fetch->lookups);

    fetch->looked_up &= ~bit(index);
    if (answer && answer->type == MESSAGE_FOUND) {
        fetch->coop->counters->read_peer_blocks++;
        arrive(fetch, index, payload_to_page(answer->found.data, 0, fetch->coop->pages),
               answer->found.is_master);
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
    fetch->coop->counters->read_server_blocks++;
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

static bool take_block(struct call *call, const struct message *message)
{
    struct fetch *fetch = container_of(call, struct fetch, call);

    if (message->type == MESSAGE_HINTS)
        return take_hints(fetch, &message->hints);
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
    EACH_BIT (i, fetch->redirected)
        look_up(fetch, i, 1);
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
    fetch->op->done = server_answered;
    fetch->op->submitter = fetch;
    fetch->call = (struct call){
        .op = fetch->op,
        .volume_id = coop->volumes.all[fetch->volume].id,
        .wanted = fetch->missing,
        .read_flags = coop->policy->read_flags | (fetch->server_count++ ? READ_LAST_RESORT : 0) |
                      (has_forwarded(fetch) ? READ_HAS_FORWARDED : 0),
        .take_block = take_block,
    };
    session_call(coop_cache_session(coop, fetch->volume), &fetch->call);
}

void fetch_start(struct fetch *fetch)
{
    uint64_t first = fetch->op->offset / BLOCK_BYTES;

    fetch->masters = fetch->looked_up = fetch->redirected = 0;
    fetch->server_count = 0;
    fetch->grant_count = fetch->coop->volumes.all[fetch->volume].grant_count;
    fetch->call = (struct call){0};
    EACH_BIT (i, fetch->missing) {
        if (coop_cache_find_hint(fetch->coop, fetch->volume, first + i, &fetch->locations[i]))
            look_up(fetch, i, 1);
    }
    if (fetch->looked_up == 0)
        ask_server(fetch);
}

void fetch_cancel(struct fetch *fetch)
{
    call_cancel(&fetch->call);
    EACH_BIT (i, fetch->looked_up)
        lookup_cancel(&fetch->lookups[i].lookup);
    fetch->looked_up = 0;
}
