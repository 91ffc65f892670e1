#include "logging/replica/range_handover.h"

#include <errno.h>

enum handler_result handovers_add(struct handovers *handovers,
                                  const struct hand_over_message *message)
{
    struct primary_observer *observer = *handovers->observer;
    struct range core = message->range, room = core;
    struct handover *handover = handovers->all;

    if (handovers->count == RECALLS_MAX)
        return HANDLER_INVALID;
    while (handover->state != HANDOVER_UNUSED)
        handover++;
    *handover = (struct handover){HANDOVER_DESTAGING, message->recall_id, .core = core};
    handovers->count++;
    if (observer)
        observer->give_up(observer, core, &room);
    return HANDLER_DONE;
}

static void answer(struct handovers *handovers, struct handover *handover, int result)
{
    session_send(handovers->destage->session,
                 MESSAGE(handed_over, .stream_id = handovers->destage->replica_set->stream_id,
                         .recall_id = handover->recall_id, .result = result,
                         .range = handover->room, .grant_count = handover->grant_count));
    handover->state = HANDOVER_UNUSED;
    handovers->count--;
}

static bool has_gap(const struct extent_map *map, struct range range)
{
    const struct extent *extent = map->gap_count ? extent_map_from(map, range.start) : NULL;

    for (; extent && extent->offset < range.end; extent = extent_map_next(extent)) {
        if (extent->kind == RECORD_GAP)
            return true;
    }
    return false;
}

/* The clean space around the range is handed over too. That is free, and saves later requests. */
static void became_empty(struct handovers *handovers, struct handover *handover)
{
    const struct stream *stream = handovers->destage->stream;
    struct primary_observer *observer = *handovers->observer;

    handover->state = HANDOVER_LOGGING;
    handover->barrier = handovers->sequences->cleaned;
    handover->room = observer ? range_widen(handover->core, LEASE_EXTENT_BYTES) : RANGE_ALL;
    extent_map_narrow(&stream->open.map, handover->core, &handover->room);
    extent_map_narrow(&stream->frozen.map, handover->core, &handover->room);
    extent_map_narrow(&stream->logged, handover->core, &handover->room);
    if (observer)
        handover->grant_count = observer->give_up(observer, handover->core, &handover->room);
    checkpointer_want(handovers->checkpointer, handover->barrier);
}

static void advance(struct handovers *handovers, struct handover *handover, bool may_destage)
{
    const struct stream *stream = handovers->destage->stream;

    if (handover->state == HANDOVER_DESTAGING) {
        if (stream_has_unlogged(stream, handover->core)) {
            checkpointer_want(handovers->checkpointer, handovers->sequences->written);
        } else if (has_gap(&stream->logged, handover->core)) {
            /* The server asks again later. Waiting here would occupy one of its few recall
             * slots. */
            answer(handovers, handover, -ENODATA);
        } else if (!extent_map_touches(&stream->logged, handover->core)) {
            became_empty(handovers, handover);
        } else if (may_destage) {
            destage_range(handovers->destage, handover->core);
        }
    }
    if (handover->state == HANDOVER_LOGGING && handovers->sequences->complete >= handover->barrier)
        answer(handovers, handover, 0);
}

void handovers_advance(struct handovers *handovers, bool may_destage)
{
    for (size_t i = 0; handovers->count > 0 && i < RECALLS_MAX; i++)
        advance(handovers, &handovers->all[i], may_destage);
}

void handovers_clear(struct handovers *handovers)
{
    memset(handovers->all, 0, sizeof handovers->all);
    handovers->count = 0;
}
