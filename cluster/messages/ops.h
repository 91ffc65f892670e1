/* Messages on the two data links between a client and a server. */
#pragma once

#include "base/block_op.h"
#include "cluster/messages/payload.h"

enum read_flags {
    READ_SHARED = 1 << 0,        /* the reader uses the cooperative cache */
    READ_HINTS = 1 << 1,         /* it wants hints for nearby blocks */
    READ_LAST_RESORT = 1 << 2,   /* the holders that it was sent to did not have the blocks */
    READ_HAS_FORWARDED = 1 << 3, /* it may have some of the blocks as forwarded blocks */
    READ_PEERS_FIRST = 1 << 4,   /* it wants a holder even where the server has the block */
    READ_IN_TURN = 1 << 5,       /* the same if the server is busy; name the holders in turn */
    READ_BORROWED = 1 << 6,      /* it keeps no copy of what another client has */
    READ_RETURNS = 1 << 7,       /* it offers the server blocks that are displaced too early */
    READ_DISKS = 1 << 8,         /* it can read from other clients' disk caches */
};

/* A write is followed by one DATA for each of its blocks. */
struct op_message {
    uint64_t volume_id, call_id;
    enum op_kind kind;
    uint64_t offset;
    uint32_t length;

    /* For a read. */
    unsigned read_flags;
    uint64_t wanted_blocks; /* a bit for each */

    /* For any other kind. */
    unsigned op_flags;
    uint64_t epoch;       /* for a destage, the replica set's epoch; otherwise 0 */
    uint64_t deadline_ms; /* for a write-through: its latest start, by the server's clock */
};

/* One block's part of a write or of a read's answer. */
struct data_message {
    uint64_t call_id, offset;
    struct payload data;
    /* In a read's answer. */
    uint64_t version;
    bool is_master;
};

/* In place of a read's DATA: another client has the block. */
struct redirect_message {
    uint64_t call_id, offset;
    uint32_t length;
    uint64_t version;
    uint16_t holder;
};

struct reply_message {
    uint64_t call_id;
    int result;
    uint32_t status_length, status; /* for OP_STATUS, as in `struct op` */
    uint32_t stall_ms;              /* with -EAGAIN: the time since the last progress */
};

/* In place of a REPLY: the server has no room for the op. */
struct queue_full_message {
    uint64_t call_id;
};

/* Asks for credit, and returns any credit that is unused. */
struct want_credit_message {
    uint64_t volume_id;
    bool has_waiting_ops;
};

struct credit_message {
    uint64_t volume_id;
    uint32_t ops, pages;
};
