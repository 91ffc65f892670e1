/*
 * A client's leases on one volume. It holds a block or a hint only under a shared lease, and each
 * exclusive lease lies inside a shared one. It may forget a lease at any time: the server then
 * merely believes that it holds more.
 */
#pragma once

#include "client/coop/coop_cache.h"

struct wish {
    uint64_t id;
    struct range range;
    bool is_exclusive;
    uint64_t asked_ms;
};

struct tenure {
    /* The user's: shared leases on the range are gone. */
    void (*lost)(struct tenure *tenure, struct range range);
    struct session *session;
    struct commons *commons;
    uint32_t volume; /* its key in the cache */
    struct ranges shared, exclusive;
    uint64_t grant_count, last_wish_id;
    size_t wish_count;
    struct wish wishes[ACQUIRES_MAX];
};

void tenure_init(struct tenure *tenure, struct commons *commons, uint32_t volume);

static inline bool tenure_covers(const struct tenure *tenure, struct range range, bool is_exclusive)
{
    return ranges_cover(is_exclusive ? &tenure->exclusive : &tenure->shared, range);
}

/* Asks for a lease, unless that has been done or must wait. */
void tenure_ask(struct tenure *tenure, struct range range, bool is_exclusive);

/* Both return false if nothing was asked under that id, and otherwise set `*wish` to what was. An
 * exclusive lease counts only for the stream with this id. */
bool tenure_take_grant(struct tenure *tenure, const struct grant_message *grant, uint64_t stream_id,
                       struct wish *wish);
bool tenure_end_wish(struct tenure *tenure, uint64_t id, struct wish *wish);

void tenure_take_recall(struct tenure *tenure, const struct recall_message *recall);

/* As `surrender` in logging/replica/primary.h. */
uint64_t tenure_surrender(struct tenure *tenure, struct range core, struct range *room);

/* Forgets the exclusive leases, or all leases and the cache. */
void tenure_drop(struct tenure *tenure, bool shared_too);

void tenure_begin_session(struct tenure *tenure);
