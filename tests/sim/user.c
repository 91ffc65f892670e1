#include "tests/sim/user.h"

#include "base/codec.h"
#include "nbd/protocol.h"

#include <inttypes.h>
#include <stdlib.h>

enum {
    DEPTH_MAX = 32,
    RECONNECT_MS = 50,
    SWEEP_BYTES = 600 * 1024,
    GREETING_BYTES = 18 + 10, /* with the answer to EXPORT_NAME */
};

struct pending {
    bool is_used, is_durable;
    enum nbd_command command;
    uint32_t write_id;
    uint64_t sent_at;
    struct ledger_read read;
};

struct user {
    struct world *world;
    struct habits habits;
    struct ledger *ledger;
    uint64_t pause_ms, sweep_offset, sweep_end;
    struct io_timer timer;
    bool is_connected, is_ready, is_retired;
    size_t pending_count;
    struct pending pendings[DEPTH_MAX];
    bool is_orphaned;
    size_t limbo_count;
    uint32_t
        limbo[32 * DEPTH_MAX]; /* writes that their dead host may have passed on to the server */
    struct pending *receiving;
    uint8_t *data;
    size_t received_bytes;
    struct conn conn;
};

static struct world_node *node_of(const struct user *user)
{
    return &user->world->nodes[user->habits.node];
}

/* Whether its FLUSH and FUA promise anything about a power cut. */
static bool flushes_to_disk(const struct user *user)
{
    return user->habits.node == world_server(user->world) ||
           user->world->conf.mode.flush == FLUSH_DISK;
}

static void pending_end(struct user *user, struct pending *pending, bool is_answered)
{
    uint64_t *barrier = &node_of(user)->barriers[user->habits.volume];
    struct failure failure;

    if (pending->command == NBD_READ) {
        if (!ledger_end_read(user->ledger, &pending->read, is_answered ? user->data : NULL,
                             &failure))
            world_fail(user->world, "in a read of v%zu through %s, %s", user->habits.volume,
                       node_of(user)->host->name, failure.text);
    } else if (pending->command != NBD_FLUSH && !is_answered && user->is_orphaned) {
        ASSERT(user->limbo_count < COUNT_OF(user->limbo));
        user->limbo[user->limbo_count++] = pending->write_id;
user->ledger->writes[pending->write_id].is_unsure = true;
    } else if (pending->command != NBD_FLUSH) {
        ledger_end_write(user->ledger, pending->write_id, is_answered, pending->is_durable);
    } else if (is_answered) {
        /* The server's own clients get no order among their writes, only durability. */
        if (user->habits.node != world_server(user->world))
            *barrier = max_u64(*barrier, pending->sent_at);
        if (flushes_to_disk(user))
            ledger_make_durable(user->ledger, node_of(user)->writer, pending->sent_at);
    }
    user->world->answered_count += is_answered;
    pending->is_used = false;
    user->pending_count--;
}

static void abandon(struct user *user)
{
    for (size_t i = 0; i < DEPTH_MAX; i++) {
        if (user->pendings[i].is_used)
            pending_end(user, &user->pendings[i], false);
    }
    user->receiving = NULL;
    user->is_ready = false;
}

/* Requests. */

static void send_request(struct user *user, enum nbd_command command, uint16_t flags,
                         uint64_t offset, uint64_t length)
{
    struct pending *pending = user->pendings;
    uint8_t header[NBD_REQUEST_BYTES], *bytes = command == NBD_WRITE ? malloc(length) : NULL;
    struct encoder encoder = encoder_of(header, sizeof header);

    while (pending->is_used)
        pending++;
    *pending = (struct pending){.is_used = true,
                                .is_durable = (flags & NBD_FUA) && flushes_to_disk(user),
                                .command = command,
                                .sent_at = ledger_now(user->ledger)};
    user->pending_count++;
    if (command == NBD_READ)
        ledger_send_read(user->ledger, &pending->read, offset, length);
    else if (command != NBD_FLUSH)
        pending->write_id = ledger_send_write(
            user->ledger,
            &(struct ledger_write){.offset = offset,
                                   .length = length,
                                   .writer = node_of(user)->writer,
                                   .is_zero = command != NBD_WRITE,
                                   .barrier = node_of(user)->barriers[user->habits.volume]},
            bytes);
    if (user->world->sim.is_tracing)
        sim_say(&user->world->sim,
                "-> %s v%zu #%td: command %d flags %u at %" PRIu64 "+%" PRIu64 ", write %u",
                node_of(user)->host->name, user->habits.volume, pending - user->pendings, command,
                flags, offset, length, pending->write_id);
    encode_u32(&encoder, NBD_REQUEST_MAGIC);
    encode_u16(&encoder, flags);
    encode_u16(&encoder, (uint16_t)command);
    encode_u64(&encoder, (uint64_t)(pending - user->pendings));
    encode_u64(&encoder, offset);
    encode_u32(&encoder, (uint32_t)length);
    conn_write(&user->conn, header, sizeof header);
    conn_write(&user->conn, bytes, bytes ? length : 0);
    free(bytes);
}

static void send_any(struct user *user)
{
    const struct habits *habits = &user->habits;
    struct sim *sim = &user->world->sim;
    uint64_t unit = habits->is_aligned ? BLOCK_BYTES : CELL_BYTES;
    uint64_t longest =
        sim_chance(sim, 10) ? habits->longest_bytes : min_u64(habits->longest_bytes, 12288);
    uint64_t length = unit * (1 + sim_below(sim, min_u64(longest, habits->length) / unit));
    uint64_t offset = habits->start + unit * sim_below(sim, (habits->length - length) / unit + 1);
    uint16_t flags = sim_chance(sim, habits->fua_percent) ? NBD_FUA : 0;

    if (sim_chance(sim, habits->flush_percent))
        send_request(user, NBD_FLUSH, 0, 0, 0);
    else if (sim_chance(sim, habits->read_percent))
        send_request(user, NBD_READ, 0, offset, length);
    else if (!ledger_is_idle(user->ledger, offset, length))
        return;
    else if (!sim_chance(sim, habits->zero_percent))
        send_request(user, NBD_WRITE, flags, offset, length);
    else if (habits->node != world_server(user->world) && sim_chance(sim, 30))
        send_request(user, NBD_TRIM, flags, offset, length); /* a client's trim reads as zeros */
    else
        send_request(user, NBD_WRITE_ZEROES, flags | (sim_chance(sim, 50) ? NBD_NO_HOLE : 0),
                     offset, length);
}

static void sweep_on(struct user *user)
{
    uint64_t length = min_u64(SWEEP_BYTES, user->sweep_end - user->sweep_offset);

    if (!user->is_ready || length == 0 || user->pending_count > 0)
        return;
    send_request(user, NBD_READ, 0, user->sweep_offset, length);
    user->sweep_offset += length;
}

/* Replies. */

static bool take_data(struct user *user, const uint8_t *bytes, size_t available)
{
    struct pending *pending = user->receiving;
    size_t step = min_u64(available, pending->read.length - user->received_bytes);

    memcpy(user->data + user->received_bytes, bytes, step);
    conn_consume(&user->conn, step);
    user->received_bytes += step;
    if (user->received_bytes < pending->read.length)
        return false;
    user->receiving = NULL;
    pending_end(user, pending, true);
    return true;
}

static bool take_reply(struct user *user, struct decoder input)
{
    uint32_t magic = decode_u32(&input), error = decode_u32(&input);
    uint64_t cookie = decode_u64(&input);
    struct world *world = user->world;

    if (input.failed)
        return false;
    ASSERT(magic == NBD_SIMPLE_REPLY_MAGIC && cookie < DEPTH_MAX && user->pendings[cookie].is_used);
    conn_consume(&user->conn, NBD_SIMPLE_REPLY_BYTES);
    if (world->sim.is_tracing)
        sim_say(&world->sim, "<- %s v%zu #%" PRIu64 ": error %u", node_of(user)->host->name,
                user->habits.volume, cookie, error);
    world->error_count += error != 0;
    if (error && !world->allows_errors)
        world_fail(world, "command %d through %s fails with error %u",
                   user->pendings[cookie].command, node_of(user)->host->name, error);
    user->received_bytes = 0;
    if (!error && user->pendings[cookie].command == NBD_READ)
        user->receiving = &user->pendings[cookie];
    else
        pending_end(user, &user->pendings[cookie], !error);
    return true;
}

static bool take_input(struct user *user)
{
    size_t available;
    const uint8_t *bytes = conn_input(&user->conn, &available);

    if (user->receiving)
        return take_data(user, bytes, available);
    if (user->is_ready)
        return take_reply(user, decoder_of(bytes, available));
    user->is_ready = available >= GREETING_BYTES;
    conn_consume(&user->conn, user->is_ready ? GREETING_BYTES : 0);
    return user->is_ready;
}

static void conn_ready(struct conn *conn)
{
    struct user *user = container_of(conn, struct user, conn);

    while (take_input(user))
        continue;
    sweep_on(user);
}

static void conn_closed(struct conn *conn, int error)
{
    struct user *user = container_of(conn, struct user, conn);

    (void)error;
    abandon(user);
    user->is_connected = false;
}

static void connect_user(struct user *user)
{
    static const struct conn_handler handler = {conn_ready, conn_closed};
    const struct conf *conf = &user->world->conf;
    uint8_t hello[4 + NBD_OPTION_HEADER_BYTES + 2];
    struct encoder encoder = encoder_of(hello, sizeof hello);

    encode_u32(&encoder, NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES);
    encode_u64(&encoder, NBD_OPTION_MAGIC);
    encode_u32(&encoder, NBD_OPTION_EXPORT_NAME);
    encode_u32(&encoder, 2);
    encode_bytes(&encoder, conf->volumes[user->habits.volume].name, 2);
    user->conn = (struct conn){0};
    conn_connect(&user->conn, &user->world->conns, &handler, &conf->nodes[user->habits.node].nbd);
    conn_write(&user->conn, hello, sizeof hello);
    user->is_connected = true;
}

static void tick(struct io_timer *timer)
{
    struct user *user = container_of(timer, struct user, timer);
    struct world *world = user->world;
    uint64_t pause_ms =
        user->pause_ms ? 1 + sim_below(&world->sim, 2 * user->pause_ms) : RECONNECT_MS;

    if (!user->is_connected && world_is_up(world, user->habits.node))
        connect_user(user);
    for (uint64_t count = 1 + sim_below(&world->sim, user->habits.depth);
         user->is_ready && !user->is_retired && user->pause_ms && count > 0 &&
         user->pending_count < user->habits.depth;
         count--)
        send_any(user);
    sweep_on(user);
    io_timer_set(world->io, timer, io_now_ms(world->io) + pause_ms);
}

void user_add(struct world *world, const struct habits *habits)
{
    struct user *user = calloc(1, sizeof *user);

    ASSERT(user && world->user_count < WORLD_USERS_MAX && habits->depth <= DEPTH_MAX);
    user->world = world;
    user->habits = *habits;
    user->ledger = &world->ledgers[habits->volume];
    user->data = malloc(max_u64(habits->longest_bytes, SWEEP_BYTES));
    user->timer.fire = tick;
    io_timer_set(world->io, &user->timer, 0);
    world->users[world->user_count++] = user;
}

void users_set_pace(struct world *world, uint64_t pause_ms)
{
    for (size_t i = 0; i < world->user_count; i++) {
        world->users[i]->pause_ms = pause_ms;
        io_timer_by(world->io, &world->users[i]->timer, io_now_ms(world->io) + pause_ms);
    }
}

void users_read_all(struct world *world)
{
    size_t first = sim_below(&world->sim, world->user_count);
    bool has_reader[WORLD_VOLUMES_MAX] = {false};

    for (size_t i = 0; i < world->user_count; i++) {
        struct user *user = world->users[(first + i) % world->user_count];

        if (has_reader[user->habits.volume])
            continue;
        has_reader[user->habits.volume] = true;
        user->sweep_offset = 0;
        user->sweep_end = user->ledger->size;
    }
}

bool users_are_idle(const struct world *world)
{
    for (size_t i = 0; i < world->user_count; i++) {
        if (world->users[i]->pending_count ||
            world->users[i]->sweep_offset < world->users[i]->sweep_end)
            return false;
    }
    return true;
}

void users_disconnect(struct world *world, size_t node)
{
    for (size_t i = 0; i < world->user_count; i++) {
        struct user *user = world->users[i];

        if (user->habits.node == node && user->is_connected) {
            conn_close(&user->conn, 0);
            user->is_orphaned = node != world_server(world);
            abandon(user);
            user->is_orphaned = false;
        }
    }
}

void users_end_limbo(struct world *world)
{
    for (size_t i = 0; i < world->user_count; i++) {
        struct user *user = world->users[i];

        while (user->limbo_count > 0)
            ledger_end_write(user->ledger, user->limbo[--user->limbo_count], false, false);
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
        abandon(world->users[i]);
        free(world->users[i]->data);
        free(world->users[i]);
    }
}
