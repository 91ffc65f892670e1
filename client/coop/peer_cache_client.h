/*
 * A client's links to the others' caches: lookups, with their timeout, and the choice of where to
 * forward. A neighbour that is slow costs one timeout, and is then shunned for a lease, and for as
 * long as it does not greet a new link.
 */
#pragma once

#include "cluster/dialer.h"
#include "cluster/messages/block_location.h"
#include "cluster/session.h"
#include "conf/conf.h"

enum {
    LOOKUP_TIMEOUT_MS_MIN = 200,
    /* Blocks are forwarded to this many clients, spread evenly over the config. */
    FORWARD_TARGETS_MAX = 64,
    CACHE_PEER_UNSENT_BYTES_MAX = 1 << 20,
    /* What one link's queue can hold of blocks that have left the cache. */
    CACHE_PEER_UNSENT_PAGES_MAX = CACHE_PEER_UNSENT_BYTES_MAX / BLOCK_BYTES + 1,
};

/* The caller sets the first five fields. */
struct lookup {
    /* `answer` is MESSAGE_FOUND or MESSAGE_MISSED, or NULL if there was none in time. */
    void (*done)(struct lookup *lookup, const struct message *answer);
    /* Optional: asks for MESSAGE_HINTS too. Returns whether they are valid. */
    bool (*hinted)(struct lookup *lookup, const struct hints_message *hints);
    struct session *session; /* hears of a holder that does not answer */
    uint64_t volume_id;
    struct block_location location;

    uint64_t id;
    struct list link;
};

struct cache_peer {
    struct peer_cache_client *peer_client;
    uint16_t tag; /* its number */
    struct dialer dialer;
    struct list lookups;
    struct io_timer timeout;
    uint64_t heard_ms, shunned_until_ms;
    int64_t oldest_ms;    /* when the block that it would give up was last used, by this clock */
    uint32_t told_age_ms; /* that block's age, as it has last said */
};

struct peer_cache_client {
    struct io *io;
    const struct conf *conf;
    const struct hello *hello;
    size_t self;
    struct cache_peer *all; /* by number */
    uint64_t last_lookup_id, random_state;
};

void peer_cache_client_init(struct peer_cache_client *peer_client, struct io *io,
                            const struct hello *hello, const struct conf *conf, size_t self,
                            struct page_pool *pages);

/* Takes up the clients of the config that it does not know yet. */
void peer_cache_client_follow_conf(struct peer_cache_client *peer_client, struct link_pool *links);

/* Returns false if that holder is not worth asking. Otherwise `done` runs later. */
bool peer_cache_client_look_up(struct peer_cache_client *peer_client, struct lookup *lookup);

/* `done` will not run. Takes a lookup that has ended or is zeroed, too. */
void lookup_cancel(struct lookup *lookup);

/* These choose among those that can take a block now, and return NULL if there is none. */
struct cache_peer *peer_cache_client_any(struct peer_cache_client *peer_client,
                                         uint32_t least_told_age_ms);
struct cache_peer *peer_cache_client_among(struct peer_cache_client *peer_client,
                                           const struct client_set *set);
struct cache_peer *peer_cache_client_with_older(struct peer_cache_client *peer_client,
                                                uint32_t age_ms);

bool cache_peer_has_room(const struct cache_peer *peer);

/* UINT32_MAX stands for free RAM. */
void cache_peer_note_age(struct cache_peer *peer, uint32_t oldest_age_ms);

/* That client has just shown that it is alive. */
void peer_cache_client_notice(struct peer_cache_client *peer_client, size_t index);

/* Adds the health of the links that it has begun to use. */
void peer_cache_client_report(const struct peer_cache_client *peer_client,
                              struct node_status *status);
