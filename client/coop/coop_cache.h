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

struct commons {
    const struct conf *conf;
    const struct policy *policy;
    const struct hello *self;
    struct page_pool *pages;
    struct counters *counters;
    struct commons_volumes volumes;
    /* The peer cache server's. It runs after each of the policy's ticks. */
    void (*ticked)(void *user);
    void *user;

    uint64_t cluster_bytes; /* all clients' caches */
    struct cache blocks, hints;
    struct neighbours neighbours;
    struct evictions evictions;
    struct moves moves;
    bool is_sharing; /* there are other clients, and the policy is not "none" */
    void *policy_state;
    struct io_timer tick;
    uint64_t last_version;
    uint64_t busy_until_ms; /* its own work has lately had to evict its own blocks */
};

/* How many blocks `cache` has room for, beside their entries and the hints. */
size_t commons_block_capacity(uint64_t cache_bytes);

/* Needs `conf`, `self`, `pages` and `counters`. It reserves its pages. commons_follow_conf() must
 * follow. */
void commons_start(struct commons *commons, struct link_pool *links, const struct conf_node *self);

/* At the start, and when the config has more clients. The policy may change from "none" then. */
void commons_follow_conf(struct commons *commons, struct link_pool *links,
                         const struct policy *policy);

/* Returns the volume's key. The count and the ranges must outlive the cache. */
uint32_t commons_add_volume(struct commons *commons, struct session *session,
                            const struct ranges *leased, const size_t *connection_count);

/* The volume's authority has described it. */
void commons_set_volume_id(struct commons *commons, uint32_t volume, uint64_t id);

/* This client's own stream for the volume, or NULL. */
void commons_set_stream(struct commons *commons, uint32_t volume, const struct stream *stream);

void commons_note_grant(struct commons *commons, uint32_t volume);

/* The volume's session is down. */
void commons_end_session(struct commons *commons, uint32_t volume);

void commons_begin_session(struct commons *commons, uint32_t volume);

/* HINTS, SINGLETS, SOLE or USERS, from the server. */
enum verdict commons_take_message(struct commons *commons, uint32_t volume,
                                  const struct message *message);

/* For the read and write paths. */

/* Puts what a read has got, if the policy keeps it. `op_flags` are the read's. */
void commons_install(struct commons *commons, uint32_t volume, struct whereabouts place,
                     struct page *page, bool is_master, unsigned op_flags);

/* A read has taken an own block. It may be gone after this. */
void commons_use(struct commons *commons, struct cache_entry *block);

/* The versions must have been current at some time since the last grant. Returns false if this
 * client has asked for none. */
bool commons_take_hints(struct commons *commons, uint32_t volume,
                        const struct hints_message *hints);

/* `place.holder` is where it came from, or 0; `place.version` is 0 for what this client wrote. */
struct cache_entry *commons_put(struct commons *commons, uint32_t volume, struct whereabouts place,
                                struct page *page, bool is_master);

/* Own blocks and own hints. */
void commons_forget(struct commons *commons, uint32_t volume, struct range range);

/* Returns whether there is a hint that the policy wants followed. */
bool commons_find_hint(struct commons *commons, uint32_t volume, uint64_t block,
                       struct whereabouts *place);

/* Sets or changes one. */
void commons_set_hint(struct commons *commons, uint32_t key, struct whereabouts place);

/* Takes the guest block with that version out, for a reader here. Returns its page, to drop, or
 * NULL. */
struct page *commons_take_guest(struct commons *commons, uint32_t volume, struct whereabouts place);

/* For policies, and for the peer cache server. */

/* The block that a forwarded one for that volume would displace, or NULL. */
struct cache_entry *commons_find_victim(struct commons *commons, uint32_t volume);

/* The age of that block for any volume: UINT32_MAX with RAM to spare, and 0 if there is none to
 * give. */
uint32_t commons_oldest_age_ms(struct commons *commons);

/* Tells the directory of an eviction, and sends the block to `target` if it is a singlet. `target`
 * may be NULL. */
void commons_evict(struct commons *commons, struct cache_entry *block, struct neighbour *target);

/* Sends a block that is still in the cache, and leaves a hint. One that is in no log yet stays
 * behind: it is in RAM anyway. */
void commons_forward(struct commons *commons, struct cache_entry *block, struct neighbour *target);

/* Each tells the directory of a move: that this client no longer has the block, or that it has it
 * from another, which the server need not have seen. */
void commons_report_loss(struct commons *commons, struct cache_entry *block);
void commons_report_arrival(struct commons *commons, const struct cache_entry *block);

/* The usual `lends`: a guest goes with its reader. An own block stays, and is no younger for it. */
bool commons_lend(struct commons *commons, struct cache_entry *block);

/* Offers it to the server's cache. */
void commons_discard(struct commons *commons, const struct cache_entry *block);

static inline bool commons_is_guest(const struct cache_entry *block)
{
    return block->volume & GUEST_KEY;
}

static inline uint64_t commons_volume_id(const struct commons *commons,
                                         const struct cache_entry *block)
{
    return commons_volume_at(&commons->volumes, block->volume)->id;
}

static inline struct session *commons_session(const struct commons *commons, uint32_t key)
{
    return commons_volume_at(&commons->volumes, key)->session;
}
