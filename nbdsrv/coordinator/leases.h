/*
 * Grants and recalls the leases that say who may cache or write each range of one volume.
 *
 * A client holds shared leases, which let it cache. A stream holds exclusive leases, and keeps them
 * when its keeper is promoted. The server may overestimate what a lease holder has, which only
 * costs a recall. So after a restart it assumes that every holder has the whole volume.
 *
 * Requests wait in one queue, and overtake each other only if they do not conflict. Ops without a
 * lease wait in the same queue, and then go to the store. Such ops come from the server's NBD
 * clients, and from clients that write through.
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
    struct member *member; /* gets the recalls; NULL while a stream's primary is away */
    uint64_t stream_id;    /* 0 for a client's shared leases */
    bool is_writer;        /* `member` is the stream's writer, and reads through it */
    uint64_t grant_count;  /* grants to a client in this session */
    uint64_t progress_ms;  /* when a stream last destaged something */
    size_t acquire_count, recall_count;
    struct recall recalls[RECALLS_MAX];
    struct list link;
};

enum write_verdict {
    WRITE_ALLOWED,
    WRITE_REFUSED,
    WRITE_WAITS, /* until leases_resume() or leases_refuse_own_writes() */
};

struct leases {
    /* Set by the user. Called when no lease conflicts with the op any more. It must submit the op
     * to the store, or complete it, before anything else runs. */
    void (*run)(struct leases *leases, struct op *op);
    void (*wants_hints)(struct leases *leases, struct member *member, struct range range);
    /* Whether the member may write, or get an exclusive lease. NULL stands for the server's own NBD
     * clients. */
    enum write_verdict (*judge_write)(struct leases *leases, const struct member *member);
    uint64_t volume_id, size;

    struct io *io;
    struct members *members;
    struct store *store;
    struct lease_holder *clients; /* indexed by client id */
    struct list sharers;          /* the clients that hold a lease */
    struct list streams;
    struct list waiters;
    struct pool waiter_pool;
    uint64_t last_recall_id;
    struct io_task pump;
    struct io_timer tick;
};

/* How many ranges each lease holder's set should have room for. */
size_t leases_set_capacity(const struct conf *conf);

/* At most `op_capacity` ops may wait. */
void leases_init(struct leases *leases, struct members *members, struct store *store,
                 size_t op_capacity);

/* For a volume that an earlier run has served. Assumes that each client whose lease may still be
 * valid holds the whole volume. */
void leases_assume_held(struct leases *leases);

/* The stream's `ranges` and `stream_id` must be set. */
void leases_add_stream(struct leases *leases, struct lease_holder *stream);
void leases_remove_stream(struct leases *leases, struct lease_holder *stream);

/* `member` is NULL while no primary can receive recalls. */
void leases_set_primary(struct leases *leases, struct lease_holder *stream, struct member *member,
                        bool is_writer);

/* Drops the member's lease requests and the recalls sent to it. Its ops end with -ENOTCONN. */
void leases_member_lost(struct leases *leases, struct member *member);

/* No lease is granted and no op runs while the members are paused or the store is held. Call this
 * when that ends. */
void leases_resume(struct leases *leases);

/* Fails all waiting requests and ops with -ENOTCONN. */
void leases_refuse_all(struct leases *leases);

/* Fails with -ENOTWRITER the writes of the server's own NBD clients that have waited since
 * `until_ms` or longer. */
void leases_refuse_own_writes(struct leases *leases, uint64_t until_ms);
bool leases_have_own_writes(const struct leases *leases);

/* Drops all of the member's shared leases. */
void leases_member_cleared(struct leases *leases, struct member *member);

/* Whether every write to the range, even the member's own, needs a recall from the member first. */
bool leases_protect_range(const struct leases *leases, const struct member *member,
                          struct range range);

/* Call this when the backing store has completed a write. */
void leases_note_write(struct leases *leases, struct range range, int result);

/* Call this too if the write was a successful destage of this stream. */
void leases_note_destage(struct leases *leases, struct lease_holder *stream);

enum handler_result leases_take_acquire(struct leases *leases, struct member *member,
                                        const struct acquire_message *acquire);
enum handler_result leases_take_yield(struct leases *leases, struct member *member,
                                      const struct yield_message *yield);
enum handler_result leases_take_handed_over(struct leases *leases, struct lease_holder *stream,
                                            const struct handed_over_message *handed);

/*
 * Runs an op without a lease. A member's op that has not started by `deadline_ms` ends with
 * -EAGAIN if the volume has made progress meanwhile, and else with -ETIMEDOUT. The server's own
 * (`member` is NULL) ends with -ETIMEDOUT after `io_timeout` without progress.
 */
void leases_submit(struct leases *leases, struct op *op, struct member *member,
                   uint64_t deadline_ms);
