/*
 * N-chance with hints (Wang, Zhu and Xu, s2fs). A block's master flag stands for "singlet": it is
 * set when the block comes from the server alone, cleared when another client reads it, and set
 * again when the directory says that the others are gone. So an eviction asks nobody.
 *
 * A singlet is dropped if no host has its volume open. It goes to another host that has, or else to
 * any, at most `chances` times in a row.
 */
#include "client/coop/coop_cache.h"

struct volume_use {
    struct client_set users; /* as the server has last said */
    uint64_t told_session, told_id;
    bool is_told_open;
};

static struct volume_use *use_of(const struct commons *commons, uint32_t volume)
{
    return (struct volume_use *)commons->policy_state + (volume & ~GUEST_KEY);
}

static bool is_open_here(const struct commons *commons, uint32_t volume)
{
    return *commons_volume_at(&commons->volumes, volume)->connection_count > 0;
}

static struct neighbour *choose_target(struct commons *commons, const struct cache_entry *block)
{
    const struct client_set *users = &use_of(commons, block->volume)->users;
    struct neighbour *user = NULL;

    if (!commons_is_guest(block))
        user = neighbours_among(&commons->neighbours, users);
    if (user)
        return user;
    if (bytes_are_zero(users, sizeof *users) && !is_open_here(commons, block->volume))
        return NULL;
    return neighbours_any(&commons->neighbours, 0);
}

static void evicted(struct commons *commons, struct cache_entry *block)
{
    struct neighbour *target = block->is_master && block->chances < commons->conf->chances
                                   ? choose_target(commons, block)
                                   : NULL;

    if (target)
        commons_forward(commons, block, target);
    moves_add(&commons->moves, block, target ? target->tag : 0);
}

static bool lends(struct commons *commons, struct cache_entry *block)
{
    block->is_master = false;
    return commons_lend(commons, block);
}

static void hear(struct commons *commons, uint32_t volume, const struct message *message)
{
    struct cache_entry *own;

    if (message->type == MESSAGE_USERS) {
        use_of(commons, volume)->users = message->users.users;
        return;
    }
    own = cache_find(&commons->blocks, volume, message->sole.offset / BLOCK_BYTES);
    if (own && own->version == message->sole.version)
        own->is_master = true;
}

static void tick(struct commons *commons)
{
    for (uint32_t i = 0; i < commons->volumes.count; i++) {
        struct volume_use *use = use_of(commons, i);
        const struct commons_volume *volume = &commons->volumes.all[i];
        uint64_t id = volume->id;
        bool is_open = is_open_here(commons, i);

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

static void start(struct commons *commons)
{
    commons->policy_state =
        io_allocate(commons->blocks.io, commons->conf->volume_capacity * sizeof(struct volume_use));
}

const struct policy policy_open_volume = {
    .read_flags = READ_SHARED | READ_PEERS_FIRST,
    .wants_sole = true,
    .move_delay_ms = 100,
    .evicted = evicted,
    .displaced = commons_report_loss,
    .lends = lends,
    .start = start,
    .tick = tick,
    .hear = hear,
};
