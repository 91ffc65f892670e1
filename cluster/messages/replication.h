/* Messages on keeper links and repair links. */
#pragma once

#include "cluster/messages/payload.h"
#include "cluster/messages/record.h"

/* From a keeper, whenever any of this changes. */
struct keeper_status_message {
    bool is_available;
    bool is_full;                 /* it keeps its streams, and has no room for another */
    struct payload live_sessions; /* see live_sessions.h */
};

/* From a primary to its keeper, or from a repair source to a promoted keeper. */
struct record_message {
    uint64_t replica_id;  /* of the keeper; from a repair source, the replica set's epoch */
    uint64_t position;    /* in the stream; differs from `sequence` for a clean record */
    bool is_resync;       /* existing data, for a new keeper or a promoted keeper */
    uint64_t pin;         /* under parity, or 0 */
    struct record record; /* its page is not sent, and is NULL when received */
    struct payload data;
};

struct checkpoint_message {
    uint64_t replica_id, sequence;
    bool is_final;    /* no write follows */
    bool is_detached; /* nothing at all follows */
};

/* From a keeper. The first ACK announces a new, empty replica to the primary. */
struct ack_message {
    uint64_t stream_id, replica_id;
    uint64_t received_sequence, logged_sequence;
    uint64_t credit_total; /* all credit that the keeper has given so far */
    bool is_crowded;       /* the primary should destage */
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

/* The first message on a repair link, from the repair source. */
struct repair_offer_message {
    uint64_t epoch; /* of the promoted keeper's replica set */
};

struct repair_done_message {
    uint64_t epoch;
    uint64_t logged_sequence; /* of the repair source's last checkpoint; 0 if it has gaps itself */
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
