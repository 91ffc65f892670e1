/*
 * A client's leases on one volume. It holds a block or a hint only under a shared lease, and each
 * exclusive lease lies inside a shared one. It may forget a lease at any time: the server then
 * merely believes that it holds more.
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
    /* The user's: shared leases on the range are gone. */
    void (*lost)(struct lease_table *leases, struct range range);
    struct session *session;
    struct coop_cache *coop;
    uint32_t volume; /* its key in the cache */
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

/* Asks for a lease, unless that has been done or must wait. */
void lease_table_ask(struct lease_table *leases, struct range range, bool is_exclusive);

/* Both return false if nothing was asked under that id, and otherwise set `*wish` to what was. An
 * exclusive lease counts only for the stream with this id. */
bool lease_table_take_grant(struct lease_table *leases, const struct grant_message *grant,
                            uint64_t stream_id, struct lease_request *lease_request);
bool lease_table_end_request(struct lease_table *leases, uint64_t id,
                             struct lease_request *lease_request);

void lease_table_take_recall(struct lease_table *leases, const struct recall_message *recall);

/* As `give_up` in logging/replica/primary.h. */
uint64_t lease_table_give_up(struct lease_table *leases, struct range core, struct range *room);

/* Forgets the exclusive leases, or all leases and the cache. */
void lease_table_drop(struct lease_table *leases, bool shared_too);

void lease_table_begin_session(struct lease_table *leases);
