/*
 * Looks up blocks in other clients' caches, and chooses the clients to forward blocks to. A slow
 * peer costs one lookup timeout. It is then avoided for one lease period, and after that until it
 * accepts a new link.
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
    /* The most pages that one link's send queue can hold after they have left the cache. */
    CACHE_PEER_UNSENT_PAGES_MAX = CACHE_PEER_UNSENT_BYTES_MAX / BLOCK_BYTES + 1,
};

/* The caller sets all but the last two fields. */
struct lookup {
    /* `answer` is MESSAGE_FOUND or MESSAGE_MISSED, or NULL if there was none in time. */
    void (*done)(struct lookup *lookup, const struct message *answer);
    /* Optional: asks for MESSAGE_HINTS too. Returns whether they are valid. */
    bool (*hinted)(struct lookup *lookup, const struct hints_message *hints);
    struct session *session; /* gets a SUSPECT if the holder does not reply */
    uint64_t volume_id;
    struct block_location location;
    /* For a block in the holder's disk cache, in place of a version. Otherwise 0. */
    uint64_t map_id;
    uint32_t newest_mark;

    uint64_t id;
    struct list link;
};

struct cache_peer {
    struct peer_cache_client *peer_client;
    uint16_t client_id;
    struct dialer dialer;
    struct list lookups;
    struct io_timer timeout;
    uint64_t heard_ms, avoided_until_ms;
    int64_t oldest_ms;    /* when its next victim was last used, by the local clock */
    uint32_t told_age_ms; /* that block's age, as the peer last reported it */
};

struct peer_cache_client {
    struct io *io;
    const struct conf *conf;
    const struct hello *hello;
    size_t self;
    struct cache_peer *all; /* by client id */
    uint64_t last_lookup_id, random_state;
};

void peer_cache_client_init(struct peer_cache_client *peer_client, struct io *io,
                            const struct hello *hello, const struct conf *conf, size_t self,
                            struct page_pool *pages);

/* Adds the clients that are new in the config. */
void peer_cache_client_follow_conf(struct peer_cache_client *peer_client, struct link_pool *links);

/* Returns false if that holder is not worth asking. Otherwise `done` runs later. */
bool peer_cache_client_look_up(struct peer_cache_client *peer_client, struct lookup *lookup);

/* `done` will not run. It is safe to call on a lookup that has ended or is zeroed. */
void lookup_cancel(struct lookup *lookup);

/* These choose among the peers that can take a block now. They return NULL if there is none. */
struct cache_peer *peer_cache_client_any(struct peer_cache_client *peer_client,
                                         uint32_t least_told_age_ms);
struct cache_peer *peer_cache_client_among(struct peer_cache_client *peer_client,
                                           const struct client_set *set);
struct cache_peer *peer_cache_client_with_older(struct peer_cache_client *peer_client,
                                                uint32_t age_ms);

bool cache_peer_has_room(const struct cache_peer *peer);

/* UINT32_MAX stands for free RAM. */
void cache_peer_note_age(struct cache_peer *peer, uint32_t oldest_age_ms);

/* That client has just shown that it is alive, so reconnect to it without delay. */
void peer_cache_client_note_alive(struct peer_cache_client *peer_client, size_t index);

/* Adds the health of each link that has been started. */
void peer_cache_client_report(const struct peer_cache_client *peer_client,
                              struct node_status *status);
