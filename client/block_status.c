#include "client/block_status.h"

#include <errno.h>

enum {
    EXTENTS_MAX = 4096 /* the most extents that one reply merges */
};

/* Zeros that the keeper lacks could still be lost, so they are reported as data. That status is
 * always valid. */
static uint32_t status_of(const struct primary *primary, const struct extent *extent)
{
    if (extent->sequence > primary->sequences.acknowledged)
        return 0;
    if (extent->kind == RECORD_ZERO || extent->kind == RECORD_TRIM)
        return OP_STATUS_HOLE | OP_STATUS_ZERO;
    return extent->kind == RECORD_ZERO_ALLOCATED ? OP_STATUS_ZERO : 0;
}

/* Sets the op's `status_length` to the length of the dirty or clean run at its start. Returns
 * whether that run is dirty, and if so also sets `status`. */
static bool ask_stream(const struct primary *primary, struct op *op)
{
    uint64_t end = op_end(op);
    const struct extent *first = primary ? stream_find(primary->stream, op->offset, &end) : NULL;

    op->status = first ? status_of(primary, first) : 0;
    for (size_t count = 1; first && end < op_end(op) && count < EXTENTS_MAX; count++) {
        uint64_t next_end = op_end(op);
        const struct extent *next = stream_find(primary->stream, end, &next_end);

        if (!next || status_of(primary, next) != op->status)
            break;
        end = next_end;
    }
    op->status_length = (uint32_t)(end - op->offset);
    return first != NULL;
}

/* The range was clean when the request started, so any status that the store has had since was
 * current at some time during the request. */
static void server_answered(struct op *part, int result)
{
    struct request *request = part->submitter;

    if (result == -ENOTCONN) {
        request_enter(request, PHASE_WAITING);
        request_back_off(request);
        return;
    }
    request->op->status_length = part->status_length;
    request->op->status = part->status;
    request_end(request, result);
}

void block_status_start(struct request *request)
{
    struct client_volume *volume = request->volume;
    struct session *session = volume_session(volume);
    struct request_room *room = request->room;
    struct op *op = request->op;

    if (!session_has_lease(session) || !lease_table_covers(&volume->leases, op_blocks(op), false)) {
        lease_table_ask(&volume->leases, op_blocks(op), false);
    } else if (ask_stream(volume->primary, op)) {
        request_end(request, 0);
    } else if (session->is_up) {
        room->part = (struct op){.kind = OP_STATUS,
                                 .offset = op->offset,
                                 .length = op->status_length,
                                 .done = server_answered,
                                 .submitter = request};
        room->call = (struct call){.op = &room->part, .volume_id = volume->info.id};
        request_enter(request, PHASE_THROUGH);
        session_call(session, &room->call);
    }
}
