/*
 * Giving a range up. Before anybody else may use it, its data must be durable on the backing store,
 * and its release must be in every log that a recovery could use. Otherwise a replay could undo the
 * next writer's work.
 */
#include "logging/owner.h"

#include <errno.h>

enum verdict owner_take_hand_over(struct owner *owner, const struct hand_over_message *message)
{
    struct range core = message->range, room = core;
    struct handover *handover = owner->handovers;

    if (owner->handover_count == RECALLS_MAX)
        return VERDICT_INVALID;
    while (handover->id)
        handover++;
    *handover = (struct handover){.id = message->recall_id, .core = core};
    owner->handover_count++;
    if (owner->observer)
        owner->observer->surrender(owner->observer, core, &room);
    return VERDICT_TAKEN;
}

static void answer(struct owner *owner, struct handover *handover, int result)
{
    session_send(owner->context->session,
                 MESSAGE(handed_over, .stream_id = owner->roster.stream_id,
                         .recall_id = handover->id, .result = result, .range = handover->room,
                         .grant_count = handover->grant_count));
    handover->id = 0;
    owner->handover_count--;
}

static bool has_gap(const struct layer *layer, struct range range)
{
    const struct extent *extent = layer->gap_count ? layer_from(layer, range.start) : NULL;

    for (; extent && extent->offset < range.end; extent = layer_next(extent)) {
        if (extent->kind == RECORD_GAP)
            return true;
    }
    return false;
}

/* The clean space around the range goes with it, which costs nothing and saves later requests. */
static void became_empty(struct owner *owner, struct handover *handover)
{
    const struct stream *stream = owner->stream;

    handover->is_empty = true;
    handover->barrier = owner->release_sequence;
    handover->room = owner->observer ? range_widen(handover->core, LEASE_EXTENT_BYTES) : RANGE_ALL;
    layer_narrow(&stream->open.layer, handover->core, &handover->room);
    layer_narrow(&stream->frozen.layer, handover->core, &handover->room);
    layer_narrow(&stream->logged, handover->core, &handover->room);
    if (owner->observer)
        handover->grant_count =
            owner->observer->surrender(owner->observer, handover->core, &handover->room);
    owner_want_complete(owner, handover->barrier);
}

static void advance(struct owner *owner, struct handover *handover, bool may_destage)
{
    const struct stream *stream = owner->stream;

    if (!handover->is_empty) {
        if (stream_has_unlogged(stream, handover->core)) {
            owner_want_complete(owner, owner->write_sequence);
        } else if (has_gap(&stream->logged, handover->core)) {
            /* The server asks again later. Waiting here would use up its few requests. */
            answer(owner, handover, -ENODATA);
        } else if (!layer_touches(&stream->logged, handover->core)) {
            became_empty(owner, handover);
        } else if (may_destage) {
            destage_range(&owner->destage, handover->core);
        }
    }
    if (handover->is_empty && owner->complete_sequence >= handover->barrier)
        answer(owner, handover, 0);
}

void owner_hand_over(struct owner *owner, bool may_destage)
{
    for (size_t i = 0; owner->handover_count > 0 && i < RECALLS_MAX; i++) {
        if (owner->handovers[i].id)
            advance(owner, &owner->handovers[i], may_destage);
    }
}
