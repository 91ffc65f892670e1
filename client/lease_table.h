/*
 * Tracks the leases that a client holds on one volume. The client caches its own blocks and hints
 * only under a shared lease, and each exclusive lease lies inside a shared one.
 *
 * The client may forget a lease at any time. That is safe, because the server then only
 * overestimates what the client holds.
 */
#pragma once

#include "client/coop/coop_cache.h"

struct lease_request {
    uint64_t id;
    struct range range;
    bool is_exclusive;
    uint64_t asked_ms;
};

struct lease_table {
    /* Set by the user. Called when the shared leases on the range are gone. */
    void (*lost)(struct lease_table *leases, struct range range);
    struct session *session;
    struct coop_cache *coop;
    uint32_t volume; /* the volume's key in the cache */
    struct ranges shared, exclusive;
    uint64_t grant_count, last_request_id;
    size_t request_count;
    struct lease_request requests[ACQUIRES_MAX];
};

void lease_table_init(struct lease_table *leases, struct coop_cache *coop, uint32_t volume);

static inline bool lease_table_covers(const struct lease_table *leases, struct range range,
                                      bool is_exclusive)
{
    return ranges_cover(is_exclusive ? &leases->exclusive : &leases->shared, range);
}

/* Requests a lease. Does nothing if a pending request covers it, if too many requests are pending,
 * or if the session is down or has no lease. */
void lease_table_ask(struct lease_table *leases, struct range range, bool is_exclusive);

/* Both return false if no pending request has that id. Otherwise they remove the request and copy
 * it to `*lease_request`. An exclusive grant counts as exclusive only if it is for the stream
 * `stream_id`. */
bool lease_table_take_grant(struct lease_table *leases, const struct grant_message *grant,
                            uint64_t stream_id, struct lease_request *lease_request);
bool lease_table_end_request(struct lease_table *leases, uint64_t id,
                             struct lease_request *lease_request);

void lease_table_take_recall(struct lease_table *leases, const struct recall_message *recall);

/* Implements `give_up` of `struct primary_observer`. */
uint64_t lease_table_give_up(struct lease_table *leases, struct range core, struct range *room);

/* Forgets the exclusive leases. With `shared_too`, it forgets all leases and the volume's own
 * cached blocks and hints. */
void lease_table_drop(struct lease_table *leases, bool shared_too);

void lease_table_begin_session(struct lease_table *leases);
