/* Generates the load of the simulated users. */
#include "tests/sim/machine/net.h"
#include "tests/sim/users/user_state.h"

#include <stdlib.h>

enum {
    RECONNECT_MS = 50,
    SWEEP_BYTES = 600 * 1024,
};

static void send_any(struct user *user)
{
    static const uint16_t zero_flags[] = {0, NBD_NO_HOLE, NBD_FAST_ZERO,
                                          NBD_NO_HOLE | NBD_FAST_ZERO};
    const struct user_profile *profile = &user->profile;
    struct sim *sim = &user->world->sim;
    uint64_t unit = profile->is_aligned ? BLOCK_BYTES : CELL_BYTES;
    uint64_t longest = profile->is_large || sim_chance(sim, 10)
                           ? profile->longest_bytes
                           : min_u64(profile->longest_bytes, 12288);
    uint64_t length = unit * (1 + sim_below(sim, min_u64(longest, profile->length) / unit));
    uint64_t offset = profile->start + unit * sim_below(sim, (profile->length - length) / unit + 1);
    uint16_t flags = sim_chance(sim, profile->fua_percent) ? NBD_FUA : 0;

    if (profile->is_sequential && user->next_offset >= profile->start &&
        user->next_offset + length <= profile->start + profile->length)
        offset = user->next_offset;
    user->next_offset = offset + length;
    if (profile->is_structured && sim_chance(sim, 12))
        user_send(user, sim_chance(sim, 80) ? NBD_BLOCK_STATUS : NBD_CACHE, 0, offset, length);
    else if (profile->flush_period ? ++user->turn_count % (profile->flush_period + 1) == 0
                                   : sim_chance(sim, profile->flush_percent))
        user_send(user, NBD_FLUSH, 0, 0, 0);
    else if (sim_chance(sim, profile->read_percent))
        user_send(user, NBD_READ, 0, offset, length);
    else if (!user_may_write(user, offset, length))
        return;
    else if (!sim_chance(sim, profile->zero_percent))
        user_send(user, NBD_WRITE, flags, offset, length);
    else if (sim_chance(sim, 30))
        user_send(user, NBD_TRIM, flags, offset, length); /* a trimmed range reads as zeros */
    else
        user_send(user, NBD_WRITE_ZEROES, flags | zero_flags[sim_below(sim, COUNT_OF(zero_flags))],
                  offset, length);
}

void user_sweep_on(struct user *user)
{
    uint64_t length = min_u64(user->sweep_step, user->sweep_end - user->sweep_offset);

    if (!user->is_ready || length == 0 || user->pending_count > 0)
        return;
    user_send(user, user->sweep_command, 0, user->sweep_offset, length);
    user->sweep_offset += length;
}

static void tick(struct io_timer *timer)
{
    struct user *user = container_of(timer, struct user, timer);
    struct world *world = user->world;
    uint64_t pause_ms =
        user->pause_ms ? 1 + sim_below(&world->sim, 2 * user->pause_ms) : RECONNECT_MS;

    if (!user->is_connected && !user->is_away && world_is_up(world, user->profile.node))
        user_connect(user);
    for (uint64_t count = 1 + sim_below(&world->sim, user->profile.depth);
         user->is_ready && !user->is_retired && user->profile.length && user->pause_ms &&
         count > 0 && user->pending_count < user->profile.depth;
         count--)
        send_any(user);
    user_sweep_on(user);
    user_check_silence(user);
    io_timer_set(world->io, timer, io_now_ms(world->io) + pause_ms);
}

void user_add(struct world *world, const struct user_profile *profile)
{
    struct user *user = calloc(1, sizeof *user);

    ASSERT(user && world->user_count < WORLD_USERS_MAX && profile->depth <= DEPTH_MAX);
    user->world = world;
    user->profile = *profile;
    user->oracle = &world->oracles[profile->volume];
    user->data = malloc(max_u64(profile->longest_bytes, SWEEP_BYTES));
    user->timer.fire = tick;
    io_timer_set(world->io, &user->timer, 0);
    world->users[world->user_count++] = user;
}

void users_set_pace_at(struct world *world, size_t node, uint64_t pause_ms)
{
    for (size_t i = 0; i < world->user_count; i++) {
        struct user *user = world->users[i];

        if (user->profile.node != node)
            continue;
        user->pause_ms = user->profile.pause_ms && pause_ms ? user->profile.pause_ms : pause_ms;
        io_timer_by(world->io, &user->timer, io_now_ms(world->io) + pause_ms);
    }
}

void users_set_pace(struct world *world, uint64_t pause_ms)
{
    for (size_t node = 0; node < conf_node_count(&world->conf); node++)
        users_set_pace_at(world, node, pause_ms);
}

void users_read_all(struct world *world)
{
    size_t first = sim_below(&world->sim, world->user_count);
    bool has_reader[WORLD_VOLUMES_MAX] = {false};

    for (size_t i = 0; i < world->user_count; i++) {
        struct user *user = world->users[(first + i) % world->user_count];

        /* Skip a user at a server that may currently be the standby. */
        if (has_reader[user->profile.volume] ||
            (user_is_at_server(user) && world_has_standby(world, user->profile.volume)))
            continue;
        has_reader[user->profile.volume] = true;
        user->sweep_offset = 0;
        user->sweep_step = SWEEP_BYTES;
        user->sweep_command = NBD_READ;
        user->sweep_end = user_contends(user) ? HISTORY_BYTES : user->oracle->size;
    }
}

static bool is_idle(const struct user *user)
{
    return user->pending_count == 0 && user->sweep_offset >= user->sweep_end;
}

void users_read_back(struct world *world, size_t node)
{
    for (size_t i = 0; i < world->user_count; i++) {
        struct user *user = world->users[i];

        if (user->profile.node != node || user->sweep_offset < user->sweep_end)
            continue;
        user->sweep_command = NBD_READ;
        user->sweep_step = min_u64(user->profile.length, 64 * KIB);
        user->sweep_offset = user->profile.start;
        user->sweep_end = user->sweep_offset + user->sweep_step;
    }
}

void user_add_one_read(struct world *world, size_t node, size_t volume, uint64_t block)
{
    struct user *user;

    user_add(world, &(struct user_profile){.node = node, .volume = volume, .depth = 1});
    user = world->users[world->user_count - 1];
    user->sweep_step = BLOCK_BYTES;
    user->sweep_offset = block * BLOCK_BYTES;
    user->sweep_end = (block + 1) * BLOCK_BYTES;
}

static void sweep_blocks(struct world *world, size_t node, size_t volume, uint64_t first,
                         uint64_t count, enum nbd_command command, uint64_t step)
{
    struct user **user = world->users;

    while (user < world->users + world->user_count &&
           ((*user)->profile.node != node || (*user)->profile.volume != volume))
        user++;
    if (user == world->users + world->user_count)
        user_add(world, &(struct user_profile){.node = node, .volume = volume, .depth = 1});
    (*user)->is_away = false;
    (*user)->sweep_command = command;
    (*user)->sweep_step = step;
    (*user)->sweep_offset = first * BLOCK_BYTES;
    (*user)->sweep_end = (first + count) * BLOCK_BYTES;
    sim_process_of(world->io)->needs_turn = true;
    while (!is_idle(*user) && !world->has_failed) {
        user_sweep_on(*user);
        sim_step(&world->sim, UINT64_MAX);
    }
}

void user_read_blocks(struct world *world, size_t node, size_t volume, uint64_t first,
                      uint64_t count)
{
    sweep_blocks(world, node, volume, first, count, NBD_READ, BLOCK_BYTES);
}

void user_write_blocks(struct world *world, size_t node, size_t volume, uint64_t first,
                       uint64_t count)
{
    sweep_blocks(world, node, volume, first, count, NBD_WRITE, 64 * KIB);
}

void user_send_one(struct world *world, size_t node, enum nbd_command command, uint64_t first,
                   uint64_t count)
{
    sweep_blocks(world, node, 0, first, count, command, count * BLOCK_BYTES);
}

void users_leave(struct world *world, size_t node)
{
    users_disconnect(world, node);
    if (world_is_up(world, node))
        writer_check_note_close(&world->writer_check, world_host(world, node), world->sim.now_us);
    for (size_t i = 0; i < world->user_count; i++)
        world->users[i]->is_away |= world->users[i]->profile.node == node;
}

uint64_t users_wait_ms(const struct world *world, size_t node, size_t volume)
{
    uint64_t since_us = world->sim.now_us;

    for (size_t i = 0; i < world->user_count; i++) {
        const struct user *user = world->users[i];

        for (size_t at = 0; at < DEPTH_MAX; at++) {
            if (user->profile.node == node && user->profile.volume == volume &&
                user->pendings[at].is_used)
                since_us = min_u64(since_us, user->pendings[at].sent_us);
        }
    }
    return (world->sim.now_us - since_us) / 1000;
}

bool users_are_idle(const struct world *world)
{
    for (size_t i = 0; i < world->user_count; i++) {
        if (!is_idle(world->users[i]))
            return false;
    }
    return true;
}

void users_disconnect(struct world *world, size_t node)
{
    for (size_t i = 0; i < world->user_count; i++) {
        struct user *user = world->users[i];

        if (user->profile.node == node && user->is_connected) {
            conn_close(&user->conn, 0);
            user->is_orphaned = !user_is_at_server(user);
            user_abandon(user);
            user->is_orphaned = false;
        }
    }
}

void user_reset_connection(struct world *world, size_t index)
{
    struct user *user = world->users[index];

    if (!user->is_ready || user->conn.closing)
        return;
    sim_say(&world->sim, "reset a connection to v%zu at %s", user->profile.volume,
            node_of(user)->host->name);
    net_reset_peer(world->io, user->conn.handle);
    conn_close(&user->conn, 0);
    user->is_orphaned = true;
    user_abandon(user);
    user->is_orphaned = false;
    user_note_close(user);
}

void users_reset_connections(struct world *world, size_t node, size_t volume)
{
    for (size_t i = 0; i < world->user_count; i++) {
        if (world->users[i]->profile.node == node && world->users[i]->profile.volume == volume)
            user_reset_connection(world, i);
    }
}

void users_end_orphaned_writes(struct world *world)
{
    for (size_t i = 0; i < world->user_count; i++) {
        struct user *user = world->users[i];

        while (user->orphaned_count > 0)
            oracle_end_write(user->oracle, user->orphaned_writes[--user->orphaned_count], false,
                             false);
    }
}

void users_retire(struct world *world)
{
    for (size_t i = 0; i < world->user_count; i++)
        world->users[i]->is_retired = true;
    while (!users_are_idle(world) && !world->has_failed)
        world_run(world, 5);
}

void users_free(struct world *world)
{
    for (size_t i = 0; i < world->user_count; i++) {
        user_abandon(world->users[i]);
        free(world->users[i]->data);
        free(world->users[i]);
    }
}
