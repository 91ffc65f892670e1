#include "recovery/gap_discard.h"

#include "base/units.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

enum {
    LISTED_RANGES_MAX = 32
};

bool replica_is_blocked(const struct replica *replica)
{
    return replica->stream->logged.gap_count > 0 && replica->repair.state != REPAIR_RUNNING &&
           replica->primary->writeback.gaps.sequence == 0;
}

static void list_gaps(const struct primary *primary, char *text, size_t capacity)
{
    const struct extent_map *logged = &primary->stream->logged;
    const struct extent *extent = extent_map_from(logged, 0);
    size_t length = (size_t)snprintf(
        text, capacity, "volume %s: gave up %s that %s had written; these bytes are as before:\n",
        primary->volume_name, size_text(logged->gap_bytes).text, primary->replica_set.writer);
    uint64_t range_count = 0;

    while (extent) {
        struct range range = extent_range(extent);
        bool is_gap = extent->kind == RECORD_GAP;

        while ((extent = extent_map_next(extent)) && is_gap && extent->kind == RECORD_GAP &&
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

void replica_discard_gaps(struct replica *replica)
{
    struct primary *primary = replica->primary;
    char text[MESSAGE_BODY_BYTES_MAX] = "";

    if (replica_is_blocked(replica)) {
        list_gaps(primary, text, sizeof text);
        diag(replica->stream->streams->io, DIAG_WARNING,
             "volume %s: giving up %s, as the operator asked", primary->volume_name,
             size_text(primary->stream->logged.gap_bytes).text);
        writeback_void_gaps(&primary->writeback, UINT64_MAX);
    }
    /* The server asks again until no gap is left, whether the gaps are discarded or repaired. */
    session_send(primary->context->session,
                 MESSAGE(discarded, .stream_id = primary->replica_set.stream_id,
                         .result = primary->stream->logged.gap_count > 0 ? -EAGAIN : 0,
                         .text = payload_of_text(text)));
}
