/*
 * Manages a client's part of the cooperative cache. That part has the client's *own* blocks, the
 * *forwarded* blocks that it holds for other clients, and hints about where blocks are.
 *
 * Own blocks and own hints state a block's current content. They are therefore kept only under a
 * shared lease, and any write invalidates them. Forwarded blocks, and the hints about where they
 * went next, are looked up by version, so they are never stale.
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
    /* Set by the peer cache server. Called after each policy tick. */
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
    uint64_t busy_until_ms; /* until then, it counts as busy: it has evicted own blocks */
};

/* How many blocks fit in `cache_bytes`, after the memory for their entries and for hints. */
size_t coop_cache_block_capacity(uint64_t cache_bytes);

/* The caller sets `conf`, `self`, `pages` and `counters` first, and calls coop_cache_follow_conf()
 * afterwards. Reserves the cache's pages. */
void coop_cache_start(struct coop_cache *coop, struct link_pool *links,
                      const struct conf_node *self);

/* Call this at startup, and when a reload adds clients. A reload may change the policy, but only
 * from "none". */
void coop_cache_follow_conf(struct coop_cache *coop, struct link_pool *links,
                            const struct policy *policy);

/* Returns the volume's key. `disk` may be NULL. `leased` and `connection_count` must outlive the
 * cache. */
uint32_t coop_cache_add_volume(struct coop_cache *coop, struct session *session,
                               struct disk_volume *disk, const struct ranges *leased,
                               const size_t *connection_count);

/* Counts blocks that were read from one source, for the node and for the volume. */
static inline void coop_cache_count_reads(struct coop_cache *coop, uint32_t volume,
                                          enum volume_counter source, uint64_t count)
{
    uint64_t *const totals[VOLUME_READ_COUNTERS] = {
        [COUNTER_READ_LOCAL_BLOCKS] = &coop->counters->read_local_blocks,
        [COUNTER_READ_DISK_CACHE_BLOCKS] = &coop->counters->read_disk_cache_blocks,
        [COUNTER_READ_PEER_BLOCKS] = &coop->counters->read_peer_blocks,
        [COUNTER_READ_SERVER_BLOCKS] = &coop->counters->read_server_blocks,
    };

    *totals[source] += count;
    coop_volume_at(&coop->volumes, volume)->read_blocks[source] += count;
}

/* Call this when the coordinator has described the volume. */
void coop_cache_set_volume_id(struct coop_cache *coop, uint32_t volume, uint64_t id);

/* `stream` is this client's own stream for the volume, or NULL. */
void coop_cache_set_stream(struct coop_cache *coop, uint32_t volume, const struct stream *stream);

/* Call this before the range is added to the leases. */
void coop_cache_note_grant(struct coop_cache *coop, uint32_t volume, struct range range);

/* The volume's session is down. */
void coop_cache_end_session(struct coop_cache *coop, uint32_t volume);

void coop_cache_begin_session(struct coop_cache *coop, uint32_t volume);

/* Handles HINTS, SINGLETS, SOLE, USERS, CHANGES or MAP_RETIRED from the server. */
enum handler_result coop_cache_take_message(struct coop_cache *coop, uint32_t volume,
                                            const struct message *message);

/* For the read and write paths. */

/* Caches a block that a read has fetched, if the policy keeps it. `op_flags` are the read's
 * flags. */
void coop_cache_install(struct coop_cache *coop, uint32_t volume, struct block_location location,
                        struct page *page, bool is_master, unsigned op_flags);

/* Records a read hit on an own block. This call may remove the entry. */
void coop_cache_use(struct coop_cache *coop, struct cache_entry *block);

/* Stores hints. Their versions must have been current at some time since the last grant. Returns
 * false if this client does not share its cache, and so has asked for no hints. */
bool coop_cache_take_hints(struct coop_cache *coop, uint32_t volume,
                           const struct hints_message *hints);

/* Caches an own block. `location.holder` is the client that it came from, or 0. `location.version`
 * is 0 for a block that this client wrote, or read from a disk cache. */
struct cache_entry *coop_cache_put(struct coop_cache *coop, uint32_t volume,
                                   struct block_location location, struct page *page,
                                   bool is_master);

/* Drops the own blocks and own hints in the range. */
void coop_cache_forget(struct coop_cache *coop, uint32_t volume, struct range range);

/* Returns whether there is a hint that the policy wants followed. */
bool coop_cache_find_hint(struct coop_cache *coop, uint32_t volume, uint64_t block,
                          struct block_location *location);

/* Adds or replaces a hint. */
void coop_cache_set_hint(struct coop_cache *coop, uint32_t key, struct block_location location);

/* Removes the forwarded block with that version, for a local reader. Returns its page, which the
 * caller must drop, or NULL. */
struct page *coop_cache_take_forwarded(struct coop_cache *coop, uint32_t volume,
                                       struct block_location location);

/* For policies, and for the peer cache server. */

/* The block that a forwarded block of that volume would displace, or NULL. */
struct cache_entry *coop_cache_find_victim(struct coop_cache *coop, uint32_t volume);

/* The age of the block that a forwarded block of any volume would displace. It is UINT32_MAX if the
 * cache has free RAM, and 0 if no block may be displaced. */
uint32_t coop_cache_oldest_age_ms(struct coop_cache *coop);

/* Tells the directory of an eviction, and sends the block to `target` if it is a singlet. `target`
 * may be NULL. */
void coop_cache_evict(struct coop_cache *coop, struct cache_entry *block,
                      struct cache_peer *target);

/* Forwards a block that is still in the cache, and leaves a hint. A block whose data is not logged
 * yet is not sent, because the stream has it in RAM anyway. */
void coop_cache_forward(struct coop_cache *coop, struct cache_entry *block,
                        struct cache_peer *target);

/* These update the directory. A loss means that this client no longer has the block. An arrival
 * means that it got the block from another client, which the server may not have seen. */
void coop_cache_report_loss(struct coop_cache *coop, struct cache_entry *block);
void coop_cache_report_arrival(struct coop_cache *coop, const struct cache_entry *block);

/* The usual `lends` of a policy. A forwarded block moves to its reader. An own block stays, and
 * keeps its age. */
bool coop_cache_lend(struct coop_cache *coop, struct cache_entry *block);

/* Offers the block to the server's cache. */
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
