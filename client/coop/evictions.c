#include "client/coop/evictions.h"

enum {
    EVICTIONS_MAX = 1024
};

struct eviction {
    struct list link;
    struct cache_entry block; /* a copy, with a page only if it has a target */
    struct cache_peer *target;
};

/* The server answers each volume's evictions in order. */
struct eviction_queue {
    struct list unsent, sent;
    size_t sent_count;
};

static void send_batch(const struct coop_volume *volume, struct eviction_queue *queue)
{
    struct block_location_batch batch = {0};
    struct eviction *next;

    while (batch.count < BLOCK_LOCATION_MAX &&
           (next = LIST_FRONT(&queue->unsent, struct eviction, link))) {
        block_location_add(&batch,
                           (struct block_location){next->block.block, next->block.version,
                                                   next->target ? next->target->client_id : 0});
        list_move(&queue->sent, &next->link);
    }
    queue->sent_count += batch.count;
    session_send(volume->session, MESSAGE(evicted, .volume_id = volume->id,
                                          .locations = block_location_payload(&batch)));
}

static void send_batches(struct io_task *task)
{
    struct evictions *evictions = container_of(task, struct evictions, send);

    for (uint32_t i = 0; i < evictions->volumes->count; i++) {
        while (!list_is_empty(&evictions->queues[i].unsent))
            send_batch(coop_volume_at(evictions->volumes, i), &evictions->queues[i]);
    }
}

void evictions_add(struct evictions *evictions, struct cache_entry *block,
                   struct cache_peer *target)
{
    bool is_up = coop_volume_at(evictions->volumes, block->volume)->session->is_up;
    struct eviction *eviction = is_up ? pool_try(&evictions->pool) : NULL;

    if (!eviction)
        return;
    *eviction = (struct eviction){.block = *block, .target = target};
    eviction->block.page = target ? page_hold(block->page) : NULL;
    list_append(&evictions->queues[block->volume & ~FORWARDED_KEY].unsent, &eviction->link);
    io_soon(evictions->io, &evictions->send);
}

static void end_oldest(struct evictions *evictions, struct eviction_queue *queue, bool is_singlet)
{
    struct eviction *eviction = container_of(queue->sent.next, struct eviction, link);

    if (is_singlet && eviction->target && cache_peer_has_room(eviction->target))
        evictions->forward(evictions, &eviction->block, eviction->target);
    page_drop(eviction->block.page);
    list_remove(&eviction->link);
    pool_give(&evictions->pool, eviction);
}

enum handler_result evictions_take_answer(struct evictions *evictions, uint32_t volume,
                                          const struct singlets_message *answer)
{
    struct eviction_queue *queue = &evictions->queues[volume];

    if (answer->are_singlets.length > queue->sent_count)
        return HANDLER_INVALID;
    queue->sent_count -= answer->are_singlets.length;
    for (size_t i = 0; i < answer->are_singlets.length; i++)
        end_oldest(evictions, queue, answer->are_singlets.bytes[i]);
    return HANDLER_DONE;
}

void evictions_abandon(struct evictions *evictions, uint32_t volume)
{
    struct eviction_queue *queue = &evictions->queues[volume];

    list_splice(&queue->sent, &queue->unsent);
    while (!list_is_empty(&queue->sent))
        end_oldest(evictions, queue, false);
    queue->sent_count = 0;
}

void evictions_init(struct evictions *evictions, struct io *io, const struct coop_volumes *volumes,
                    size_t volume_capacity, struct page_pool *pages)
{
    *evictions =
        (struct evictions){.io = io,
                           .volumes = volumes,
                           .send.run = send_batches,
                           .queues = io_allocate(io, volume_capacity * sizeof *evictions->queues)};
    pool_init(&evictions->pool, io, sizeof(struct eviction), EVICTIONS_MAX);
    page_pool_reserve(pages, EVICTIONS_MAX);
    for (size_t i = 0; i < volume_capacity; i++) {
        list_init(&evictions->queues[i].unsent);
        list_init(&evictions->queues[i].sent);
    }
}
