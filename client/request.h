/* Tracks an op from its arrival at a volume until it completes: its phase and its deadline. */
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
    /* The server has refused it. Its refusals then say whether there is progress. */
    bool is_refused;
    bool is_backing_off; /* after a failure; it waits for the next tick */

    /* For a write. The data before `offset` has sequence numbers, or is already safe. */
    uint64_t offset;
    bool bypasses_log;
    bool is_freeing; /* a trim that is sending a part straight to the store, as the log is full */
    uint64_t freed_offset; /* how far that trim has got */

    /* For a read. */
    bool is_overtaken; /* its data may be returned, but not cached */
    bool is_awaited;   /* another read waits for the same blocks */
    bool is_repeated;  /* restarted by read_repeat(); see read_delays_cleaning() */
    bool is_stalled;   /* too many log reads are in flight */

    struct request_room *room;
};

/* The large part of a request. It is separate because a cache hit never touches it, and a plain
 * write touches only `sequences`. */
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

/* The server's reply to a lease request or a write-through that it has not carried out. */
struct refusal {
    int result;
    uint64_t asked_ms;
    uint64_t stall_ms; /* with -EAGAIN: the time since the last progress */
};

/* Allocates memory for `capacity` requests. */
void requests_init(struct client_context *context, size_t capacity);

/* The new request is in PHASE_WAITING. */
struct request *request_new(struct client_volume *volume, struct op *op);

void request_enter(struct request *request, enum request_phase phase);

/* After a failure: the request is not retried before the next tick. */
void request_back_off(struct request *request);

/* Frees the request, and completes its op. */
void request_end(struct request *request, int result);

void request_note_progress(struct request *request);
void request_take_refusal(struct request *request, struct refusal refusal);

/* The time at which the request fails, unless it makes progress first. */
uint64_t request_deadline_ms(const struct request *request);

static inline bool request_is_read(const struct request *request)
{
    return request->op->kind == OP_READ || request->op->kind == OP_STATUS;
}
