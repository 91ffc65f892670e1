/*
 * N-chance with hints (Wang, Zhu and Xu, s2fs). A block's master flag means "singlet". It is set
 * when the block comes from the server and has no other holder. It is cleared when another client
 * reads the block, and set again when the directory says that the other copies are gone. An
 * eviction therefore needs no query to the server.
 *
 * An evicted singlet is dropped if no host has its volume open. Otherwise it goes to another host
 * that has the volume open, or else to any host, at most `chances` times in a row.
 */
#include "client/coop/coop_cache.h"

struct volume_use {
    struct client_set users; /* as the server last reported them */
    uint64_t told_session, told_id;
    bool is_told_open;
};

static struct volume_use *use_of(const struct coop_cache *coop, uint32_t volume)
{
    return (struct volume_use *)coop->policy_state + (volume & ~FORWARDED_KEY);
}

static bool is_open_here(const struct coop_cache *coop, uint32_t volume)
{
    return *coop_volume_at(&coop->volumes, volume)->connection_count > 0;
}

static struct cache_peer *choose_target(struct coop_cache *coop, const struct cache_entry *block)
{
    const struct client_set *users = &use_of(coop, block->volume)->users;
    struct cache_peer *user = NULL;

    if (!coop_cache_is_forwarded(block))
        user = peer_cache_client_among(&coop->peer_client, users);
    if (user)
        return user;
    if (bytes_are_zero(users, sizeof *users) && !is_open_here(coop, block->volume))
        return NULL;
    return peer_cache_client_any(&coop->peer_client, 0);
}

static void evicted(struct coop_cache *coop, struct cache_entry *block)
{
    struct cache_peer *target = block->is_master && block->chances < coop->conf->chances
                                    ? choose_target(coop, block)
                                    : NULL;

    if (target)
        coop_cache_forward(coop, block, target);
    directory_updates_add(&coop->updates, block, target ? target->client_id : 0);
}

static bool lends(struct coop_cache *coop, struct cache_entry *block)
{
    block->is_master = false;
    return coop_cache_lend(coop, block);
}

static void hear(struct coop_cache *coop, uint32_t volume, const struct message *message)
{
    struct cache_entry *own;

    if (message->type == MESSAGE_USERS) {
        use_of(coop, volume)->users = message->users.users;
        return;
    }
    own = cache_find(&coop->blocks, volume, message->sole.offset / BLOCK_BYTES);
    if (own && own->version == message->sole.version)
        own->is_master = true;
}

static void tick(struct coop_cache *coop)
{
    for (uint32_t i = 0; i < coop->volumes.count; i++) {
        struct volume_use *use = use_of(coop, i);
        const struct coop_volume *volume = &coop->volumes.all[i];
        uint64_t id = volume->id;
        bool is_open = is_open_here(coop, i);

        if (id == 0 || !volume->session->is_up ||
            (use->told_session == volume->session_count && use->told_id == id &&
             use->is_told_open == is_open))
            continue;
        use->told_session = volume->session_count;
        use->told_id = id;
        use->is_told_open = is_open;
        session_send(volume->session, MESSAGE(using, .volume_id = id, .is_open = is_open));
    }
}

static void start(struct coop_cache *coop)
{
    coop->policy_state =
        io_allocate(coop->blocks.io, coop->conf->volume_capacity * sizeof(struct volume_use));
}

const struct policy policy_open_volume = {
    .read_flags = READ_SHARED | READ_PEERS_FIRST,
    .wants_sole = true,
    .update_delay_ms = 100,
    .evicted = evicted,
    .displaced = coop_cache_report_loss,
    .lends = lends,
    .start = start,
    .tick = tick,
    .hear = hear,
};
