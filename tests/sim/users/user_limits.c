/* Checks that the users get no more than a volume's limits allow, and works out how long the limits
 * may make them wait. It follows docs/limits.md, and asks the daemons nothing. */
#include "tests/sim/users/user_state.h"

#include <inttypes.h>

enum {
    /* A short window, because unused allowance from its quiet part would hide an excess. */
    WINDOW_US = 2000000,
};

static struct limit_meter *meter_of(const struct user *user)
{
    return &node_of(user)->meters[user->profile.volume];
}

static struct user_work work_of(const struct pending *pending)
{
    bool moves_data = pending->command == NBD_READ || pending->command == NBD_WRITE ||
                      pending->command == NBD_CACHE;

    return (struct user_work){pending->command != NBD_FLUSH, moves_data ? pending->read.length : 0};
}

static void restart(struct limit_meter *meter, uint64_t now_us)
{
    meter->since_us = now_us;
    meter->work = (struct user_work){0};
}

/* The connections take equal turns, and a host's clock may run 1% slow. */
static uint64_t longest_wait_ms(const struct user *user, const struct pending *pending)
{
    const struct world *world = user->world;
    struct volume_limits limits = meter_of(user)->limits;
    struct user_work work = work_of(pending);
    uint64_t sharer_count = 0;

    for (size_t i = 0; i < world->user_count; i++)
        sharer_count += meter_of(world->users[i]) == meter_of(user);
    return (limits.iops ? 1020 * sharer_count * work.requests / limits.iops : 0) +
           (limits.bytes ? 1020 * sharer_count * round_up(work.bytes, BLOCK_BYTES) / limits.bytes
                         : 0);
}

uint64_t user_limit_wait_ms(const struct user *user)
{
    uint64_t wait_ms = longest_wait_ms(user, user_oldest_request(user));

    return user->limits_changed_us >= user->quiet_since_us
               ? max_u64(wait_ms, user->earlier_limit_wait_ms)
               : wait_ms;
}

void users_note_limits(struct world *world, size_t node, const struct conf *conf)
{
    for (size_t volume = 0; volume < conf->volume_count; volume++) {
        struct limit_meter *meter = &world->nodes[node].meters[volume];

        if (volume_limits_equal(meter->limits, conf->volumes[volume].limits))
            continue;
        for (size_t i = 0; i < world->user_count; i++) {
            struct user *user = world->users[i];

            if (meter_of(user) != meter || user->pending_count == 0)
                continue;
            user->earlier_limit_wait_ms = user_limit_wait_ms(user);
            user->limits_changed_us = world->sim.now_us;
        }
        meter->limits = conf->volumes[volume].limits;
        restart(meter, world->sim.now_us);
    }
}

void user_meter_send(struct user *user)
{
    if (user->world->sim.now_us > meter_of(user)->since_us + WINDOW_US)
        restart(meter_of(user), user->world->sim.now_us);
}

/* A second's worth of burst, on a clock that may run 1% fast. */
static bool exceeds(uint64_t amount, uint64_t rate, uint64_t elapsed_us)
{
    return rate && (double)amount > (double)rate * (1 + 1.011 * (double)elapsed_us / 1e6);
}

/* A request that was both sent and acknowledged in the window has passed the limits in it. */
void user_meter_reply(struct user *user, const struct pending *pending)
{
    struct limit_meter *meter = meter_of(user);
    struct user_work work = work_of(pending);
    uint64_t elapsed_us = user->world->sim.now_us - meter->since_us;

    user->work.requests += work.requests;
    user->work.bytes += work.bytes;
    if (pending->sent_us < meter->since_us || node_of(user)->is_stopping)
        return;
    meter->work.requests += work.requests;
    meter->work.bytes += work.bytes;
    if (exceeds(meter->work.requests, meter->limits.iops, elapsed_us) ||
        exceeds(meter->work.bytes, meter->limits.bytes, elapsed_us))
        world_fail(user->world,
                   "%s has served %" PRIu64 " requests and %" PRIu64 " bytes of v%zu in %" PRIu64
                   " ms, with %s",
                   node_of(user)->host->name, meter->work.requests, meter->work.bytes,
                   user->profile.volume, elapsed_us / 1000, volume_limits_text(meter->limits).text);
}

struct user_work user_work(const struct world *world, size_t index)
{
    return world->users[index]->work;
}
