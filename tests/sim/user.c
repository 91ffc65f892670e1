#include "tests/sim/user.h"

#include "base/codec.h"

#include <inttypes.h>
#include <stdlib.h>

enum {
    DEPTH_MAX = 32,
    RECONNECT_MS = 50,
    SWEEP_BYTES = 600 * 1024,
    GREETING_BYTES = 18 + 10, /* with the answer to EXPORT_NAME */
    /* Two ACKs, and the context. */
    STRUCTURE_BYTES = 3 * NBD_OPTION_REPLY_BYTES + 4 + sizeof NBD_ALLOCATION_CONTEXT - 1,
};

struct pending {
    bool is_used, is_durable, is_fast, is_refused;
    enum nbd_command command;
    uint32_t write_id;
    uint64_t sent_at, sent_us, session_loss_count;
    struct ledger_read read;
    uint32_t event; /* in the history, on the contended volume */
};

struct user {
    struct world *world;
    struct habits habits;
    struct ledger *ledger;
    uint64_t pause_ms, sweep_offset, sweep_end, sweep_step;
    struct io_timer timer;
    bool is_connected, is_ready, is_retired, is_away;
    enum nbd_command sweep_command;
    size_t pending_count;
    struct pending pendings[DEPTH_MAX];
    bool is_orphaned;
    size_t limbo_count;
    uint32_t limbo[32 * DEPTH_MAX]; /* writes that a dead node may have passed on to the server, or
                                       Ceph */
    struct pending *receiving;
    uint8_t *data;
    size_t received_bytes;
    bool has_more_chunks;
    uint64_t next_offset, turn_count;
    struct conn conn;
};

static struct world_node *node_of(const struct user *user)
{
    return &user->world->nodes[user->habits.node];
}

static bool contends(const struct user *user)
{
    return user->habits.volume == user->world->contended_volume;
}

static bool is_at_server(const struct user *user)
{
    return world_is_server(user->world, user->habits.node);
}

static bool is_on_ceph(const struct user *user)
{
    return user->world->conf.volumes[user->habits.volume].backing_kind == BACKING_RBD;
}

/* Whether its FLUSH and FUA promise anything about a power cut. */
static bool flushes_to_disk(const struct user *user)
{
    return is_at_server(user) || user->world->conf.mode.flush == FLUSH_DISK;
}

static void pending_end(struct user *user, struct pending *pending, bool is_answered)
{
    uint64_t *barrier = &node_of(user)->barriers[user->habits.volume];
    struct failure failure;

    if (pending->command == NBD_CACHE) {
        /* It changes nothing that a user could see. */
    } else if (pending->is_refused) {
        ledger_refuse_zero(user->ledger, pending->write_id);
    } else if (contends(user) && pending->command != NBD_FLUSH) {
        /* A write-through is repeated when its session is lost, so it may take effect twice. */
        history_end(&user->world->history, pending->event, is_answered,
                    node_of(user)->host->session_loss_count != pending->session_loss_count,
                    user->data);
    } else if (pending->command == NBD_READ || pending->command == NBD_BLOCK_STATUS) {
        if (!ledger_end_read(user->ledger, &pending->read, is_answered ? user->data : NULL,
                             &failure))
            world_fail(user->world, "in a read of v%zu through %s, %s", user->habits.volume,
                       node_of(user)->host->name, failure.text);
    } else if (pending->command != NBD_FLUSH && !is_answered &&
               (user->is_orphaned || (is_at_server(user) && is_on_ceph(user)))) {
        ASSERT(user->limbo_count < COUNT_OF(user->limbo));
        user->limbo[user->limbo_count++] = pending->write_id;
        user->ledger->writes[pending->write_id].is_unsure = true;
    } else if (pending->command != NBD_FLUSH) {
        ledger_end_write(user->ledger, pending->write_id, is_answered, pending->is_durable);
    } else if (is_answered) {
        /* The server's own clients get no order among their writes, only durability. */
        if (!is_at_server(user))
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
    user->is_ready = user->has_more_chunks = false;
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
                                .is_fast = flags & NBD_FAST_ZERO,
                                .command = command,
                                .session_loss_count = node_of(user)->host->session_loss_count,
                                .read = {.offset = offset, .length = length},
                                .sent_us = user->world->sim.now_us,
                                .sent_at = ledger_now(user->ledger)};
    user->pending_count++;
    if (contends(user) && command != NBD_FLUSH)
        pending->event = history_begin(&user->world->history, offset, length, bytes);
    else if (command == NBD_READ || command == NBD_BLOCK_STATUS)
        ledger_send_read(user->ledger, &pending->read, offset, length);
    else if (command != NBD_FLUSH && command != NBD_CACHE)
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
    static const uint16_t zero_flags[] = {0, NBD_NO_HOLE, NBD_FAST_ZERO,
                                          NBD_NO_HOLE | NBD_FAST_ZERO};
    const struct habits *habits = &user->habits;
    struct sim *sim = &user->world->sim;
    uint64_t unit = habits->is_aligned ? BLOCK_BYTES : CELL_BYTES;
    uint64_t longest = habits->is_large || sim_chance(sim, 10)
                           ? habits->longest_bytes
                           : min_u64(habits->longest_bytes, 12288);
    uint64_t length = unit * (1 + sim_below(sim, min_u64(longest, habits->length) / unit));
    uint64_t offset = habits->start + unit * sim_below(sim, (habits->length - length) / unit + 1);
    uint16_t flags = sim_chance(sim, habits->fua_percent) ? NBD_FUA : 0;

    if (habits->is_sequential && user->next_offset >= habits->start &&
        user->next_offset + length <= habits->start + habits->length)
        offset = user->next_offset;
    user->next_offset = offset + length;
    if (habits->is_structured && sim_chance(sim, 12))
        send_request(user, sim_chance(sim, 80) ? NBD_BLOCK_STATUS : NBD_CACHE, 0, offset, length);
    else if (habits->flush_period ? ++user->turn_count % (habits->flush_period + 1) == 0
                                  : sim_chance(sim, habits->flush_percent))
        send_request(user, NBD_FLUSH, 0, 0, 0);
    else if (sim_chance(sim, habits->read_percent))
        send_request(user, NBD_READ, 0, offset, length);
    else if (!ledger_is_idle(user->ledger, offset, length))
        return;
    else if (!sim_chance(sim, habits->zero_percent))
        send_request(user, NBD_WRITE, flags, offset, length);
    else if (sim_chance(sim, 30))
        send_request(user, NBD_TRIM, flags, offset, length); /* which reads as zeros */
    else
        send_request(user, NBD_WRITE_ZEROES,
                     flags | zero_flags[sim_below(sim, COUNT_OF(zero_flags))], offset, length);
}

static void sweep_on(struct user *user)
{
    uint64_t length = min_u64(user->sweep_step, user->sweep_end - user->sweep_offset);

    if (!user->is_ready || length == 0 || user->pending_count > 0)
        return;
    send_request(user, user->sweep_command, 0, user->sweep_offset, length);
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
    if (!user->has_more_chunks)
        pending_end(user, pending, true);
    return true;
}

static struct pending *take_cookie(struct user *user, uint64_t cookie, uint32_t error)
{
    struct world *world = user->world;

    ASSERT(cookie < DEPTH_MAX && user->pendings[cookie].is_used);
    if (world->sim.is_tracing)
        sim_say(&world->sim, "<- %s v%zu #%" PRIu64 ": error %u", node_of(user)->host->name,
                user->habits.volume, cookie, error);
    user->pendings[cookie].is_refused = error == NBD_ENOTSUP && user->pendings[cookie].is_fast;
    error = user->pendings[cookie].is_refused ? 0 : error;
    world->error_count += error != 0;
    if (error && !world->allows_errors)
        world_fail(world, "command %d through %s fails with error %u",
                   user->pendings[cookie].command, node_of(user)->host->name, error);
    return &user->pendings[cookie];
}

static bool take_simple_reply(struct user *user, struct decoder input)
{
    uint32_t error = decode_u32(&input);
    uint64_t cookie = decode_u64(&input);
    struct pending *pending;

    if (input.failed)
        return false;
    conn_consume(&user->conn, NBD_SIMPLE_REPLY_BYTES);
    pending = take_cookie(user, cookie, error);
    ASSERT(!user->habits.is_structured ||
           (pending->command != NBD_READ && pending->command != NBD_BLOCK_STATUS));
    user->received_bytes = 0;
    if (!error && pending->command == NBD_READ)
        user->receiving = pending;
    else
        pending_end(user, pending, !error);
    return true;
}

/* A range that is said to be zeros counts as a read of zeros. */
static void take_status(struct user *user, struct pending *pending, uint32_t length,
                        uint32_t status)
{
    ASSERT(length > 0 && length <= pending->read.length);
    pending->read.length = status & OP_STATUS_ZERO ? round_down(length, CELL_BYTES) : 0;
    memset(user->data, 0, pending->read.length);
    pending_end(user, pending, true);
}

static bool take_chunk(struct user *user, struct decoder input)
{
    uint16_t flags = decode_u16(&input), type = decode_u16(&input);
    uint64_t cookie = decode_u64(&input);
    uint32_t length = decode_u32(&input), fixed_bytes = type == NBD_CHUNK_DATA ? 8 : length;
    struct pending *pending;

    if (input.failed || decode_left(&input) < fixed_bytes)
        return false;
    conn_consume(&user->conn, NBD_CHUNK_HEADER_BYTES + fixed_bytes);
    pending = take_cookie(user, cookie, type == NBD_CHUNK_ERROR ? decode_u32(&input) : 0);
    ASSERT(type != NBD_CHUNK_NONE || user->has_more_chunks);
    user->has_more_chunks = flags != NBD_CHUNK_IS_LAST;
    if (type == NBD_CHUNK_DATA) {
        ASSERT(decode_u64(&input) == pending->read.offset);
        ASSERT(length - fixed_bytes == pending->read.length);
        user->received_bytes = 0;
        user->receiving = pending;
    } else if (type == NBD_CHUNK_STATUS) {
        decode_u32(&input);
        length = decode_u32(&input);
        take_status(user, pending, length, decode_u32(&input));
    } else {
        pending_end(user, pending, type == NBD_CHUNK_NONE);
    }
    return true;
}

static bool take_input(struct user *user)
{
    size_t available, greeting_bytes = GREETING_BYTES;
    const uint8_t *bytes = conn_input(&user->conn, &available);
    struct decoder input = decoder_of(bytes, available);

    if (user->receiving)
        return take_data(user, bytes, available);
    if (user->is_ready)
        return decode_u32(&input) == NBD_CHUNK_MAGIC ? take_chunk(user, input)
                                                     : take_simple_reply(user, input);
    if (user->habits.is_structured)
        greeting_bytes += STRUCTURE_BYTES;
    /* A daemon that is stopping refuses an option, and then hangs up. */
    user->is_ready = available >= greeting_bytes && !memmem(bytes, available, "stopping", 8);

    conn_consume(&user->conn, user->is_ready ? greeting_bytes : 0);
    return user->is_ready;
}

static void conn_ready(struct conn *conn)
{
    struct user *user = container_of(conn, struct user, conn);

    while (take_input(user))
        continue;
    sweep_on(user);
}

static void conn_closed(struct conn *conn)
{
    struct user *user = container_of(conn, struct user, conn);

    abandon(user);
    user->is_connected = false;
}

static void encode_option(struct encoder *encoder, enum nbd_option option, size_t length)
{
    encode_u64(encoder, NBD_OPTION_MAGIC);
    encode_u32(encoder, option);
    encode_u32(encoder, (uint32_t)length);
}

static void connect_user(struct user *user)
{
    static const struct conn_handler handler = {.ready = conn_ready, .closed = conn_closed};
    const struct conf *conf = &user->world->conf;
    const char *name = conf->volumes[user->habits.volume].name, *context = NBD_ALLOCATION_CONTEXT;
    uint8_t hello[256];
    struct encoder encoder = encoder_of(hello, sizeof hello);

    encode_u32(&encoder, NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES);
    if (user->habits.is_structured) {
        encode_option(&encoder, NBD_OPTION_STRUCTURED_REPLY, 0);
        encode_option(&encoder, NBD_OPTION_SET_META_CONTEXT, 12 + strlen(name) + strlen(context));
        encode_u32(&encoder, (uint32_t)strlen(name));
        encode_bytes(&encoder, name, strlen(name));
        encode_u32(&encoder, 1);
        encode_u32(&encoder, (uint32_t)strlen(context));
        encode_bytes(&encoder, context, strlen(context));
    }
    encode_option(&encoder, NBD_OPTION_EXPORT_NAME, strlen(name));
    encode_bytes(&encoder, name, strlen(name));
    user->conn = (struct conn){0};
    conn_connect(&user->conn, &user->world->conns, &handler,
                 &world_conf_node(user->world, user->habits.node)->nbd);
    conn_write(&user->conn, hello, (size_t)(encoder.at - hello));
    user->is_connected = true;
}

static void tick(struct io_timer *timer)
{
    struct user *user = container_of(timer, struct user, timer);
    struct world *world = user->world;
    uint64_t pause_ms =
        user->pause_ms ? 1 + sim_below(&world->sim, 2 * user->pause_ms) : RECONNECT_MS;

    if (!user->is_connected && !user->is_away && world_is_up(world, user->habits.node))
        connect_user(user);
    for (uint64_t count = 1 + sim_below(&world->sim, user->habits.depth);
         user->is_ready && !user->is_retired && user->habits.length && user->pause_ms &&
         count > 0 && user->pending_count < user->habits.depth;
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

        /* Its server may be standing by. */
        if (has_reader[user->habits.volume] ||
            (is_at_server(user) && world_has_standby(world, user->habits.volume)))
            continue;
        has_reader[user->habits.volume] = true;
        user->sweep_offset = 0;
        user->sweep_step = SWEEP_BYTES;
        user->sweep_command = NBD_READ;
        user->sweep_end = contends(user) ? HISTORY_BYTES : user->ledger->size;
    }
}

static bool is_idle(const struct user *user)
{
    return user->pending_count == 0 && user->sweep_offset >= user->sweep_end;
}

void user_add_one_read(struct world *world, size_t node, size_t volume, uint64_t block)
{
    struct user *user;

    user_add(world, &(struct habits){.node = node, .volume = volume, .depth = 1});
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
           ((*user)->habits.node != node || (*user)->habits.volume != volume))
        user++;
    if (user == world->users + world->user_count)
        user_add(world, &(struct habits){.node = node, .volume = volume, .depth = 1});
    (*user)->is_away = false;
    (*user)->sweep_command = command;
    (*user)->sweep_step = step;
    (*user)->sweep_offset = first * BLOCK_BYTES;
    (*user)->sweep_end = (first + count) * BLOCK_BYTES;
    sim_process_of(world->io)->needs_turn = true;
    while (!is_idle(*user) && !world->has_failed) {
        sweep_on(*user);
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
    for (size_t i = 0; i < world->user_count; i++)
        world->users[i]->is_away |= world->users[i]->habits.node == node;
}

uint64_t users_wait_ms(const struct world *world, size_t node, size_t volume)
{
    uint64_t since_us = world->sim.now_us;

    for (size_t i = 0; i < world->user_count; i++) {
        const struct user *user = world->users[i];

        for (size_t at = 0; at < DEPTH_MAX; at++) {
            if (user->habits.node == node && user->habits.volume == volume &&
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

        if (user->habits.node == node && user->is_connected) {
            conn_close(&user->conn, 0);
            user->is_orphaned = !is_at_server(user);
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
