#include "client/evictions.h"

#include "client/commons.h"

struct eviction {
    struct list link;
    struct cache_entry block; /* a copy, with a page only if it has a target */
    struct neighbour *target;
};

/* Each volume's are answered in order. */
struct queue {
    struct list unsent, sent;
    size_t sent_count;
};

struct evictions {
    struct commons *commons;
    struct io_task send;
    struct pool pool;
    struct queue *queues; /* by volume */
};

static void send_batch(struct commons *commons, uint32_t volume, struct queue *queue)
{
    struct whereabouts_batch batch = {0};
    struct eviction *next;

    while (batch.count < WHEREABOUTS_MAX &&
           (next = LIST_FRONT(&queue->unsent, struct eviction, link))) {
        whereabouts_add(&batch, (struct whereabouts){next->block.block, next->block.version,
                                                     next->target ? next->target->tag : 0});
        list_move(&queue->sent, &next->link);
    }
    queue->sent_count += batch.count;
    session_send(commons_session(commons, volume),
                 MESSAGE(evicted, .volume_id = commons->volumes[volume].id,
                         .locations = whereabouts_payload(&batch)));
}

static void send_batches(struct io_task *task)
{
    struct evictions *evictions = container_of(task, struct evictions, send);

    for (uint32_t i = 0; i < evictions->commons->conf->volume_count; i++) {
        while (!list_is_empty(&evictions->queues[i].unsent))
            send_batch(evictions->commons, i, &evictions->queues[i]);
    }
}

void evictions_add(struct evictions *evictions, struct cache_entry *block, struct neighbour *target)
{
    struct commons *commons = evictions->commons;
    struct eviction *eviction;

    /* The directory knows nothing of what this client has written, and nobody else has it. */
    if (!version_is_public(block->version)) {
        if (target)
            commons_forward(commons, block, target);
        return;
    }
    eviction = commons_session(commons, block->volume)->is_up ? pool_try(&evictions->pool) : NULL;
    if (!eviction)
        return;
    *eviction = (struct eviction){.block = *block, .target = target};
    eviction->block.page = target ? page_hold(block->page) : NULL;
    list_append(&evictions->queues[block->volume & ~GUEST_KEY].unsent, &eviction->link);
    io_soon(commons->blocks.io, &evictions->send);
}

static void end_oldest(struct evictions *evictions, struct queue *queue, bool is_singlet)
{
    struct eviction *eviction = container_of(queue->sent.next, struct eviction, link);

    if (is_singlet && eviction->target && neighbour_has_room(eviction->target))
        commons_send(evictions->commons, &eviction->block, eviction->target);
    page_drop(eviction->block.page);
    list_remove(&eviction->link);
    pool_give(&evictions->pool, eviction);
}

enum verdict evictions_take_answer(struct evictions *evictions, uint32_t volume,
                                   const struct singlets_message *answer)
{
    struct queue *queue = &evictions->queues[volume];

    if (answer->are_singlets.length > queue->sent_count)
        return VERDICT_INVALID;
    queue->sent_count -= answer->are_singlets.length;
    for (size_t i = 0; i < answer->are_singlets.length; i++)
        end_oldest(evictions, queue, answer->are_singlets.bytes[i]);
    return VERDICT_TAKEN;
}

void evictions_abandon(struct evictions *evictions, uint32_t volume)
{
    struct queue *queue = &evictions->queues[volume];

    list_splice(&queue->sent, &queue->unsent);
    while (!list_is_empty(&queue->sent))
        end_oldest(evictions, queue, false);
    queue->sent_count = 0;
}

struct evictions *evictions_create(struct commons *commons)
{
    struct io *io = commons->blocks.io;
    struct evictions *evictions = io_allocate(io, sizeof *evictions);
    size_t count = commons->conf->volume_capacity;

    evictions->commons = commons;
    evictions->send.run = send_batches;
    pool_init(&evictions->pool, io, sizeof(struct eviction), EVICTIONS_MAX);
    evictions->queues = io_allocate(io, count * sizeof *evictions->queues);
    for (size_t i = 0; i < count; i++) {
        list_init(&evictions->queues[i].unsent);
        list_init(&evictions->queues[i].sent);
    }
    return evictions;
}
