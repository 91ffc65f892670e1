/* An op that a volume has taken, until it is answered: where it waits, and for how long. */
#pragma once

#include "client/coop/fetch.h"
#include "client/volume.h"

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
    bool bypasses_log;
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
            struct stream_reader reader;
            struct fetch fetch;
        };
    };
};

/* The server's answer to a lease request or a write-through that has not had its turn. */
struct refusal {
    int result;
    uint64_t asked_ms;
    uint64_t stall_ms; /* with -EAGAIN: the time since the last progress */
};

/* Allocates room for so many requests. */
void requests_init(struct client_context *context, size_t capacity);

/* It starts in PHASE_WAITING. */
struct request *request_new(struct client_volume *volume, struct op *op);

void request_enter(struct request *request, enum request_phase phase);

/* Something has failed, so it is not tried again before the next tick. */
void request_rest(struct request *request);

/* Frees it, and ends its op. */
void request_end(struct request *request, int result);

void request_note_progress(struct request *request);
void request_take_refusal(struct request *request, struct refusal refusal);

/* When it fails, unless it makes progress. */
uint64_t request_deadline_ms(const struct request *request);

static inline bool request_is_read(const struct request *request)
{
    return request->op->kind == OP_READ || request->op->kind == OP_STATUS;
}
