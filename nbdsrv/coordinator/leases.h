/*
 * Who may cache and who may write each range of one volume.
 *
 * A client holds shared leases, under which it caches. A stream holds exclusive ones, and keeps
 * them when it is inherited. The server may believe that a tenant holds more than it does, which
 * costs a recall and nothing else. So after a restart it takes everyone to hold everything.
 *
 * Requests wait in one queue, and overtake each other only where they do not conflict. Ops that
 * come without a lease, from NBD clients of the server or from clients that write through, wait in
 * it too, and then go to the store.
 */
#pragma once

#include "nbdsrv/coordinator/members.h"
#include "nbdsrv/store/store.h"

struct recall {
    uint64_t id;
    struct range range;
};

struct lease_holder {
    struct ranges ranges;
    struct member *member; /* whom to ask; NULL while a stream's owner is away */
    uint64_t stream_id;    /* 0 for a client's shared leases */
    bool is_writer;        /* `member` is the stream's writer, and reads through it */
    uint64_t grant_count;  /* a client's, in this session */
    uint64_t progress_ms;  /* when a stream last destaged something */
    size_t acquire_count, recall_count;
    struct recall recalls[RECALLS_MAX];
    struct list link;
};

struct leases {
    /* The user's. The op's way is clear; it must enter the store or be answered before anything
     * else. */
    void (*run)(struct leases *leases, struct op *op);
    void (*wants_hints)(struct leases *leases, struct member *member, struct range range);
    uint64_t volume_id, size;

    struct io *io;
    struct members *members;
    struct store *store;
    struct lease_holder *clients; /* by number */
    struct list sharers;          /* those of them that hold something */
    struct list streams;
    struct list waiters;
    struct pool waiter_pool;
    uint64_t last_recall_id;
    struct io_task pump;
    struct io_timer tick;
};

/* How many ranges each tenant's set should have room for. */
size_t leases_set_capacity(const struct conf *conf);

/* At most `op_capacity` ops may wait. */
void leases_init(struct leases *leases, struct members *members, struct store *store,
                 size_t op_capacity);

/* For a volume that an earlier run has served: whoever may still have a lease has all of it. */
void leases_assume_held(struct leases *leases);

/* Needs the tenant's `ranges` and `stream_id`. */
void leases_add_stream(struct leases *leases, struct lease_holder *stream);
void leases_remove_stream(struct leases *leases, struct lease_holder *stream);

/* `member` is NULL while nobody can be asked. */
void leases_set_primary(struct leases *leases, struct lease_holder *stream, struct member *member,
                        bool is_writer);

/* Drops what the member had asked for, and what it had been asked. Its ops end with -ENOTCONN. */
void leases_member_lost(struct leases *leases, struct member *member);

/* Nothing is granted or run while the members are paused or the store is held. Call this after. */
void leases_resume(struct leases *leases);

/* Ends all that waits. */
void leases_refuse_all(struct leases *leases);

/* The member holds no shared lease any more. */
void leases_member_cleared(struct leases *leases, struct member *member);

/* Whether nobody can write the range without a recall from the member first, itself included. */
bool leases_keep_still(const struct leases *leases, const struct member *member,
                       struct range range);

/* The backing store has answered a write. */
void leases_note_write(struct leases *leases, struct range range, int result);

/* And that was a destage of this stream, which has succeeded. */
void leases_note_destage(struct leases *leases, struct lease_holder *stream);

enum handler_result leases_take_acquire(struct leases *leases, struct member *member,
                                        const struct acquire_message *acquire);
enum handler_result leases_take_yield(struct leases *leases, struct member *member,
                                      const struct yield_message *yield);
enum handler_result leases_take_handed(struct leases *leases, struct lease_holder *stream,
                                       const struct handed_over_message *handed);

/*
 * Runs an op without a lease. A member's op that has not started by `deadline_ms` ends with
 * -EAGAIN if the volume has made progress meanwhile, and else with -ETIMEDOUT. The server's own
 * (`member` is NULL) ends with -ETIMEDOUT after `io_timeout` without progress.
 */
void leases_submit(struct leases *leases, struct op *op, struct member *member,
                   uint64_t deadline_ms);
