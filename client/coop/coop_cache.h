/*
 * A client's part of the cluster's one cache: its own blocks, the *guest* blocks that it holds for
 * others, and hints to where blocks have gone.
 *
 * Own blocks and own hints say what a block's content is now, so both live only under a shared
 * lease and go with any write. Guest blocks, and the hints to where they went on, are asked for by
 * version and so are never wrong.
 */
#pragma once

#include "client/coop/directory_updates.h"
#include "client/coop/evictions.h"
#include "client/coop/policy/policy.h"
#include "cluster/status.h"

struct coop_cache {
    const struct conf *conf;
    const struct policy *policy;
    const struct hello *self;
    struct page_pool *pages;
    struct counters *counters;
    struct coop_volumes volumes;
    /* The peer cache server's. It runs after each of the policy's ticks. */
    void (*ticked)(void *user);
    void *user;

    uint64_t cluster_bytes; /* all clients' caches */
    struct cache blocks, hints;
    struct peer_cache_client peer_client;
    struct evictions evictions;
    struct directory_updates updates;
    bool is_sharing; /* there are other clients, and the policy is not "none" */
    void *policy_state;
    struct io_timer tick;
    uint64_t last_version;
    uint64_t busy_until_ms; /* its own work has lately had to evict its own blocks */
};

/* How many blocks `cache` has room for, beside their entries and the hints. */
size_t coop_cache_block_capacity(uint64_t cache_bytes);

/* Needs `conf`, `self`, `pages` and `counters`. It reserves its pages. coop_cache_follow_conf()
 * must follow. */
void coop_cache_start(struct coop_cache *coop, struct link_pool *links,
                      const struct conf_node *self);

/* At the start, and when the config has more clients. The policy may change from "none" then. */
void coop_cache_follow_conf(struct coop_cache *coop, struct link_pool *links,
                            const struct policy *policy);

/* Returns the volume's key. The count and the ranges must outlive the cache. */
uint32_t coop_cache_add_volume(struct coop_cache *coop, struct session *session,
                               const struct ranges *leased, const size_t *connection_count);

/* The volume's authority has described it. */
void coop_cache_set_volume_id(struct coop_cache *coop, uint32_t volume, uint64_t id);

/* This client's own stream for the volume, or NULL. */
void coop_cache_set_stream(struct coop_cache *coop, uint32_t volume, const struct stream *stream);

void coop_cache_note_grant(struct coop_cache *coop, uint32_t volume);

/* The volume's session is down. */
void coop_cache_end_session(struct coop_cache *coop, uint32_t volume);

void coop_cache_begin_session(struct coop_cache *coop, uint32_t volume);

/* HINTS, SINGLETS, SOLE or USERS, from the server. */
enum handler_result coop_cache_take_message(struct coop_cache *coop, uint32_t volume,
                                            const struct message *message);

/* For the read and write paths. */

/* Puts what a read has got, if the policy keeps it. `op_flags` are the read's. */
void coop_cache_install(struct coop_cache *coop, uint32_t volume, struct block_location location,
                        struct page *page, bool is_master, unsigned op_flags);

/* A read has taken an own block. It may be gone after this. */
void coop_cache_use(struct coop_cache *coop, struct cache_entry *block);

/* The versions must have been current at some time since the last grant. Returns false if this
 * client has asked for none. */
bool coop_cache_take_hints(struct coop_cache *coop, uint32_t volume,
                           const struct hints_message *hints);

/* `place.holder` is where it came from, or 0; `place.version` is 0 for what this client wrote. */
struct cache_entry *coop_cache_put(struct coop_cache *coop, uint32_t volume,
                                   struct block_location location, struct page *page,
                                   bool is_master);

/* Own blocks and own hints. */
void coop_cache_forget(struct coop_cache *coop, uint32_t volume, struct range range);

/* Returns whether there is a hint that the policy wants followed. */
bool coop_cache_find_hint(struct coop_cache *coop, uint32_t volume, uint64_t block,
                          struct block_location *location);

/* Sets or changes one. */
void coop_cache_set_hint(struct coop_cache *coop, uint32_t key, struct block_location location);

/* Takes the guest block with that version out, for a reader here. Returns its page, to drop, or
 * NULL. */
struct page *coop_cache_take_forwarded(struct coop_cache *coop, uint32_t volume,
                                       struct block_location location);

/* For policies, and for the peer cache server. */

/* The block that a forwarded one for that volume would displace, or NULL. */
struct cache_entry *coop_cache_find_victim(struct coop_cache *coop, uint32_t volume);

/* The age of that block for any volume: UINT32_MAX with RAM to spare, and 0 if there is none to
 * give. */
uint32_t coop_cache_oldest_age_ms(struct coop_cache *coop);

/* Tells the directory of an eviction, and sends the block to `target` if it is a singlet. `target`
 * may be NULL. */
void coop_cache_evict(struct coop_cache *coop, struct cache_entry *block,
                      struct cache_peer *target);

/* Sends a block that is still in the cache, and leaves a hint. One that is in no log yet stays
 * behind: it is in RAM anyway. */
void coop_cache_forward(struct coop_cache *coop, struct cache_entry *block,
                        struct cache_peer *target);

/* Each tells the directory of a move: that this client no longer has the block, or that it has it
 * from another, which the server need not have seen. */
void coop_cache_report_loss(struct coop_cache *coop, struct cache_entry *block);
void coop_cache_report_arrival(struct coop_cache *coop, const struct cache_entry *block);

/* The usual `lends`: a guest goes with its reader. An own block stays, and is no younger for it. */
bool coop_cache_lend(struct coop_cache *coop, struct cache_entry *block);

/* Offers it to the server's cache. */
void coop_cache_offer_to_server(struct coop_cache *coop, const struct cache_entry *block);

static inline bool coop_cache_is_forwarded(const struct cache_entry *block)
{
    return block->volume & FORWARDED_KEY;
}

static inline uint64_t coop_cache_volume_id(const struct coop_cache *coop,
                                            const struct cache_entry *block)
{
    return coop_volume_at(&coop->volumes, block->volume)->id;
}

static inline struct session *coop_cache_session(const struct coop_cache *coop, uint32_t key)
{
    return coop_volume_at(&coop->volumes, key)->session;
}
