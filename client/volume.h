/*
 * A volume at a client: takes the ops of all NBD connections, and keeps each until it can be
 * answered or has waited for `io_timeout` without progress. read.c and write.c move them along.
 */
#pragma once

#include "client/bulk.h"
#include "client/cadence.h"
#include "client/fetch.h"
#include "client/read_ahead.h"
#include "client/tenure.h"
#include "nbd/server.h"
#include "recovery/holder.h"

/* What all of a client's volumes use. */
struct client_context {
    struct io *io;
    const struct conf *conf;
    struct holder *holder;
    struct nbd_server *nbd;
    struct page_pool *pages;
    struct commons commons;
    struct op_pool read_ahead_ops;
    struct budget read_ahead_budget;
    struct pool requests;
    struct request_room *rooms; /* by a request's place in that pool */
};

enum request_phase {
    PHASE_WAITING,   /* for a lease, a stream, credit or the server */
    PHASE_FETCHING,  /* a read, from the server */
    PHASE_GATHERING, /* a read, from the stream */
    PHASE_THROUGH,   /* a write or a status, at the server */
    PHASE_UNACKED,   /* for `sequence` to reach the keeper */
    PHASE_UNLOGGED,  /* for `sequence` to reach the logs */
    PHASE_COUNT,
};

struct request {
    struct client_volume *volume;
    struct op *op;
    enum request_phase phase;
    struct list link;
    uint64_t order; /* of arrival */
    uint64_t since_ms;
    uint64_t sequence;
    bool is_refused; /* by the server, which then says itself whether things are moving */
    bool is_resting; /* something failed; it waits for the next tick */

    /* A write. What lies before `offset` is numbered, or safe. */
    uint64_t offset;
    bool is_bulk;
    bool is_freeing;       /* a trim, of which a part passes a full log by */
    uint64_t freed_offset; /* how far that has come */

    /* A read. */
    bool is_overtaken; /* its data is good to answer with, but not to cache */
    bool is_awaited;   /* by a read of the same blocks */
    bool is_repeated;  /* because of a release, so further ones wait for its fetch */
    bool is_stalled;   /* for want of log reads */

    struct request_room *room;
};

/* The bulky part of a request, which a cache hit or a plain write never touches. */
struct request_room {
    struct request *request;
    struct op part; /* what goes to the server */
    union {
        struct {
            uint64_t sequences[OP_PAGES_MAX]; /* of a write's blocks */
            struct call call;
            uint64_t sent_deadline_ms; /* of that call, if it is a write */
        };
        struct {
            struct gather gather;
            struct fetch fetch;
        };
    };
};

struct client_volume {
    struct client_context *context;
    const struct conf_volume *conf;
    uint32_t index;
    struct volume_info info;
    struct nbd_export export;
    struct tenure tenure;
    struct read_ahead read_ahead;
    struct budget_account read_ahead_account;
    struct op_load read_ahead_load;
    struct bulk bulk;
    struct cadence cadence;

    struct owner *owner; /* of its own stream; NULL without one */
    struct owner_observer observer;
    uint64_t first_stream_id; /* in this life */
    bool is_opening, knows_rosters;
    uint64_t open_again_ms;
    uint64_t failed_sequence; /* a write that timed out; nobody may read it before it is safe */

    struct list phases[PHASE_COUNT];
    size_t waiting_writes, repeated_reads;
    uint64_t last_order, write_progress_ms;
    uint64_t first_fetched_order; /* the oldest read that has got its blocks since the last tick */
    struct io_task pump;
    struct io_timer tick;
    struct diag_limit complaints;
};

void volume_init(struct client_volume *volume, struct client_context *context, size_t index);

/* The events of `holder_handler`. */
void volume_begin_session(struct client_volume *volume);
void volume_describe(struct client_volume *volume, const struct volume_info *info, bool read_only);
void volume_take_stream(struct client_volume *volume, struct owner *owner);
enum verdict volume_take_message(struct client_volume *volume, const struct message *message);
void volume_wake(struct client_volume *volume);

/* The server's answer to a lease request or a write-through that has not had its turn. */
struct refusal {
    int result;
    uint64_t asked_ms;
    uint64_t stall_ms; /* with -EAGAIN: the time since the last progress */
};

/* For read.c and write.c. */
void request_enter(struct request *request, enum request_phase phase);
void request_rest(struct request *request);
void request_end(struct request *request, int result);
void request_note_progress(struct request *request);
void request_take_refusal(struct request *request, struct refusal refusal);
uint64_t request_deadline_ms(const struct request *request);

static inline struct session *volume_session(const struct client_volume *volume)
{
    return volume->tenure.session;
}
