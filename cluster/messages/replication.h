/* Messages on keeper links and supply links. */
#pragma once

#include "cluster/messages/payload.h"
#include "cluster/messages/record.h"

/* From a keeper, whenever any of this changes. */
struct keeper_status_message {
    bool is_available;
    bool is_full;                 /* it keeps its streams, and has no room for another */
    struct payload live_sessions; /* see live_sessions.h */
};

/* From an owner to its keeper, or from a donor to a heir. */
struct record_message {
    uint64_t replica_id;  /* of the keeper's copy; from a donor, the roster's epoch */
    uint64_t position;    /* in the stream; for a release, this is not the record's `sequence` */
    bool is_resync;       /* old data, for a new keeper or a heir */
    uint64_t pin;         /* under parity, or 0 */
    struct record record; /* its page is not sent, and is NULL when received */
    struct payload data;
};

struct checkpoint_message {
    uint64_t replica_id, sequence;
    bool is_final;    /* no write follows */
    bool is_detached; /* nothing at all follows */
};

/* From a keeper. The first one offers an empty copy to the owner. */
struct ack_message {
    uint64_t stream_id, replica_id;
    uint64_t received_sequence, logged_sequence;
    uint64_t credit_total; /* all that it has given so far */
    bool is_crowded;       /* the owner should destage */
};

/* The keeper wants a pinned block. */
struct reclaim_message {
    uint64_t pin;
};

struct pinned_message {
    uint64_t pin, offset;
    struct payload data;
};

/* The keeper no longer needs the pinned block. */
struct unpin_message {
    uint64_t pin;
};

/* The first message on a supply link, from the donor. */
struct repair_offer_message {
    uint64_t epoch; /* of the heir's roster */
};

struct repair_done_message {
    uint64_t epoch;
    uint64_t logged_sequence; /* of the donor's last cut; 0 if it has gaps itself */
};

/* The message for a record, with its data if it has any. */
static inline struct record_message record_message_of(uint64_t replica_id, uint64_t position,
                                                      const struct record *record)
{
    struct record_message message = {
        .replica_id = replica_id, .position = position, .record = *record};

    if (record->kind == RECORD_DATA)
        message.data = payload_in_page(record->page, record->offset, record->length);
    return message;
}
