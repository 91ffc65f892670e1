#include "client/evictions.h"

#include "client/commons.h"

struct eviction {
    struct cache_entry block; /* a copy, with a page only if it has a target */
    struct neighbour *target;
};

struct evictions {
    struct commons *commons;
    struct io_task send;
    uint64_t answered_count, sent_count, added_count;
    struct eviction ring[EVICTIONS_MAX];
};

static struct eviction *at(struct evictions *evictions, uint64_t number)
{
    return &evictions->ring[number % EVICTIONS_MAX];
}

static void send_batches(struct io_task *task)
{
    struct evictions *evictions = container_of(task, struct evictions, send);
    struct commons *commons = evictions->commons;

    while (evictions->sent_count < evictions->added_count) {
        uint64_t volume_id =
            commons_volume_id(commons, &at(evictions, evictions->sent_count)->block);
        struct whereabouts_batch batch = {0};
        struct message message;

        for (; evictions->sent_count < evictions->added_count && batch.count < WHEREABOUTS_MAX;
             evictions->sent_count++) {
            const struct eviction *next = at(evictions, evictions->sent_count);

            if (commons_volume_id(commons, &next->block) != volume_id)
                break;
            whereabouts_add(&batch, (struct whereabouts){next->block.block, next->block.version,
                                                         next->target ? next->target->tag : 0});
        }
        message = whereabouts_message(&batch, MESSAGE_EVICTED, volume_id);
        session_send(commons->session, &message);
    }
}

void evictions_add(struct evictions *evictions, struct cache_entry *block, struct neighbour *target)
{
    struct commons *commons = evictions->commons;
    struct eviction *eviction = at(evictions, evictions->added_count);

    /* The directory knows nothing of what this client has written, and nobody else has it. */
    if (!version_is_public(block->version)) {
        if (target)
            commons_forward(commons, block, target);
        return;
    }
    if (!commons->session->is_up ||
        evictions->added_count - evictions->answered_count == EVICTIONS_MAX)
        return;
    *eviction = (struct eviction){*block, target};
    eviction->block.page = target ? page_hold(block->page) : NULL;
    evictions->added_count++;
    io_soon(commons->session->io, &evictions->send);
}

static void end_oldest(struct evictions *evictions, bool is_singlet)
{
    struct eviction *eviction = at(evictions, evictions->answered_count++);

    if (is_singlet && eviction->target && neighbour_has_room(eviction->target))
        commons_send(evictions->commons, &eviction->block, eviction->target);
    page_drop(eviction->block.page);
}

enum verdict evictions_take_answer(struct evictions *evictions, const struct message *message)
{
    if (message->body_length > evictions->sent_count - evictions->answered_count)
        return VERDICT_INVALID;
    for (size_t i = 0; i < message->body_length; i++)
        end_oldest(evictions, message->body[i]);
    return VERDICT_TAKEN;
}

void evictions_begin_session(struct evictions *evictions)
{
    evictions->sent_count = evictions->added_count;
    while (evictions->answered_count < evictions->added_count)
        end_oldest(evictions, false);
}

struct evictions *evictions_create(struct commons *commons)
{
    struct evictions *evictions = io_allocate(commons->blocks.io, sizeof *evictions);

    evictions->commons = commons;
    evictions->send.run = send_batches;
    return evictions;
}
