/*
 * Tracks the ops that a session has sent to its server, or is waiting to send.
 *
 * All volumes of a coordinator share two data links, so the server never stops reading a link
 * because one volume is busy. It refuses an op with QUEUE_FULL instead. That op, and the volume's
 * later ops for that link, then wait here. They are sent as the server gives credit, until none is
 * left.
 */
#pragma once

#include "cluster/link.h"

enum data_link_kind {
    DATA_DIRECT,
    DATA_THROUGH,
    DATA_LINK_KINDS,
};

enum {
    /* Calls are hashed, so that those of a hung volume do not slow down the searches for other
     * volumes. */
    CALL_BUCKETS = 32
};

/* An op on its way to the server. The caller sets all but the last two fields. */
struct call {
    struct op *op; /* ends with -ENOTCONN if the session does */
    uint64_t volume_id;
    uint64_t epoch; /* for a destage, the stream's epoch; otherwise 0 */
    /* For a write with no epoch: returns the time after which it must not start. Called each time
     * that the write is sent. */
    uint64_t (*deadline_ms)(struct call *call);
    /* For a read: a bit for each page that is wanted. `take_block` gets the DATA or redirect for
     * each page, and any HINTS. It returns whether the message is valid. */
    uint64_t wanted;
    unsigned read_flags;
    bool (*take_block)(struct call *call, const struct message *message);

    uint64_t id;
    struct list link;
};

struct calls {
    /* Set by the user. */
    struct link **links[DATA_LINK_KINDS]; /* each points at NULL while that link is down */
    bool (*may_write_through)(struct calls *calls); /* whether the through link has room */
    uint64_t server_clock_ms, server_clock_seen_ms; /* the last reading, and the local time then */

    uint64_t last_id;
    struct list sent[CALL_BUCKETS];    /* by id */
    struct list waiting[CALL_BUCKETS]; /* by volume; the most urgent first, and then the oldest */
    bool is_background_due[CALL_BUCKETS][DATA_LINK_KINDS];
};

void calls_init(struct calls *calls);

/* The op's `done` never runs inside this call. */
void calls_start(struct calls *calls, struct call *call);

/* The op's `done` will not run. The server may still carry out the op. */
void call_cancel(struct call *call);

enum handler_result calls_take_message(struct calls *calls, enum data_link_kind kind,
                                       const struct message *message);

/* Ends all calls with -ENOTCONN. */
void calls_fail(struct calls *calls);
