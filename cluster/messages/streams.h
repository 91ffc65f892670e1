/* Messages on a control link about streams and their replica sets. */
#pragma once

#include "cluster/messages/payload.h"
#include "cluster/messages/replica_set.h"

/* A writer asks for a new stream. The reply is the stream's replica set, or a DENY. */
struct open_message {
    uint64_t volume_id;
    enum logging_mode logging;
    enum protection protection;
};

/* Sent once the replica set is durable. */
struct replica_set_message {
    struct replica_set replica_set;
    bool is_deposed; /* a new epoch is being saved, so the primary must not destage */
};

/* From the stream's primary. */
struct set_change_message {
    uint64_t stream_id;
    uint64_t generation; /* of the replica set on which the change is based */
    enum set_change change;
    char candidate[NAME_BYTES]; /* for CHANGE_PROPOSE */
    bool has_unacknowledged_writes;
};

/* The first step of a takeover: the node must log all that it has of the replica, and send a
 * SEAL_REPORT. */
struct seal_message {
    uint64_t stream_id, replica_id;
};

struct seal_report_message {
    uint64_t stream_id, replica_id;
    int result;               /* -ENOENT: the node does not have the replica */
    uint64_t logged_sequence; /* of the replica's last checkpoint */
    bool is_final;            /* no write has followed that checkpoint */
    bool has_gaps;
};

/* The primary must destage all data that is in the stream now. Closing the stream also counts as
 * the reply. */
struct drain_message {
    uint64_t stream_id, drain_id;
};

struct drained_message {
    uint64_t stream_id, drain_id;
};

/* The operator gives up the data of the stream's gaps. */
struct discard_message {
    uint64_t stream_id;
};

struct discarded_message {
    uint64_t stream_id;
    int result;          /* -EAGAIN while gaps are left */
    struct payload text; /* what was given up, if anything */
};
