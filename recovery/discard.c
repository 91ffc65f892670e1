#include "recovery/discard.h"

#include "base/units.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

enum {
    LISTED_RANGES_MAX = 32
};

bool copy_is_blocked(const struct copy *copy)
{
    return copy->stream->logged.gap_count > 0 && copy->supply.state != SUPPLY_RUNNING &&
           copy->owner->writeback.gaps.sequence == 0;
}

static void list_gaps(const struct owner *owner, char *text, size_t capacity)
{
    const struct layer *logged = &owner->stream->logged;
    const struct extent *extent = layer_from(logged, 0);
    size_t length = (size_t)snprintf(
        text, capacity, "volume %s: gave up %s that %s had written; these bytes are as before:\n",
        owner->volume_name, size_text(logged->gap_bytes).text, owner->roster.writer);
    uint64_t range_count = 0;

    while (extent) {
        struct range range = extent_range(extent);
        bool is_gap = extent->kind == RECORD_GAP;

        while ((extent = layer_next(extent)) && is_gap && extent->kind == RECORD_GAP &&
               extent->offset == range.end)
            range.end = extent_end(extent);
        if (is_gap && range_count++ < LISTED_RANGES_MAX)
            length +=
                (size_t)snprintf(text + length, capacity - length, "  %" PRIu64 " to %" PRIu64 "\n",
                                 range.start, range.end - 1);
    }
    if (range_count > LISTED_RANGES_MAX)
        snprintf(text + length, capacity - length, "  and %" PRIu64 " more ranges\n",
                 range_count - LISTED_RANGES_MAX);
}

void copy_discard_gaps(struct copy *copy)
{
    struct owner *owner = copy->owner;
    char text[MESSAGE_BODY_BYTES_MAX] = "";

    if (copy_is_blocked(copy)) {
        list_gaps(owner, text, sizeof text);
        diag(copy->stream->streams->io, DIAG_WARNING,
             "volume %s: giving up %s, as the operator asked", owner->volume_name,
             size_text(owner->stream->logged.gap_bytes).text);
        writeback_void_gaps(&owner->writeback, UINT64_MAX);
    }
    /* The server asks again until no gap is left, be it through this or through a donor. */
    session_send(owner->context->session,
                 MESSAGE(discarded, .stream_id = owner->roster.stream_id,
                         .result = owner->stream->logged.gap_count > 0 ? -EAGAIN : 0,
                         .text = payload_of_text(text)));
}
