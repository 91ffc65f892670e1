/* A simulated user's side of the NBD protocol. */
#include "base/codec.h"
#include "tests/sim/users/user_state.h"

#include <inttypes.h>
#include <stdlib.h>

enum {
    GREETING_BYTES = 18 + 10, /* includes the reply to EXPORT_NAME */
    /* Two ACKs, and the context. */
    STRUCTURE_BYTES = 3 * NBD_OPTION_REPLY_BYTES + 4 + sizeof NBD_ALLOCATION_CONTEXT - 1,
};

void user_send(struct user *user, enum nbd_command command, uint16_t flags, uint64_t offset,
               uint64_t length)
{
    struct sim *sim = &user->world->sim;
    struct pending *pending = user->pendings;
    uint8_t header[NBD_REQUEST_BYTES], *bytes = command == NBD_WRITE ? malloc(length) : NULL;
    struct encoder encoder = encoder_of(header, sizeof header);

    while (pending->is_used)
        pending++;
    *pending = (struct pending){.command = command, .read = {.offset = offset, .length = length}};
    user_begin_request(user, pending, flags, bytes);
    if (sim->is_tracing)
        sim_say(sim, "-> %s v%zu #%td: command %d flags %u at %" PRIu64 "+%" PRIu64 ", write %u",
                node_of(user)->host->name, user->profile.volume, pending - user->pendings, command,
                flags, offset, length, pending->write_id + pending->event);

    encode_u32(&encoder, NBD_REQUEST_MAGIC);
    encode_u16(&encoder, flags);
    encode_u16(&encoder, (uint16_t)command);
    encode_u64(&encoder, (uint64_t)(pending - user->pendings));
    encode_u64(&encoder, command == NBD_FLUSH ? 0 : sim->origin + offset);
    encode_u32(&encoder, (uint32_t)length);
    conn_write(&user->conn, header, sizeof header);
    conn_write(&user->conn, bytes, bytes ? length : 0);
    free(bytes);
}

void user_abandon(struct user *user)
{
    for (size_t i = 0; i < DEPTH_MAX; i++) {
        if (user->pendings[i].is_used)
            user_end_request(user, &user->pendings[i], false);
    }
    user->receiving = NULL;
    user->is_ready = user->has_more_chunks = false;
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
        user_end_request(user, pending, true);
    return true;
}

static struct pending *take_cookie(struct user *user, uint64_t cookie, uint32_t error)
{
    ASSERT(cookie < DEPTH_MAX && user->pendings[cookie].is_used);
    if (user->world->sim.is_tracing)
        sim_say(&user->world->sim, "<- %s v%zu #%" PRIu64 ": error %u", node_of(user)->host->name,
                user->profile.volume, cookie, error);
    user_check_reply(user, &user->pendings[cookie], error);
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
    ASSERT(!user->profile.is_structured ||
           (pending->command != NBD_READ && pending->command != NBD_BLOCK_STATUS));
    user->received_bytes = 0;
    if (!error && pending->command == NBD_READ)
        user->receiving = pending;
    else
        user_end_request(user, pending, !error);
    return true;
}

/* A range that is reported as zeros counts as a read of zeros. */
static void take_status(struct user *user, struct pending *pending, uint32_t length,
                        uint32_t status)
{
    ASSERT(length > 0 && length <= pending->read.length);
    pending->read.length = status & OP_STATUS_ZERO ? round_down(length, CELL_BYTES) : 0;
    memset(user->data, 0, pending->read.length);
    user_end_request(user, pending, true);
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
        ASSERT(decode_u64(&input) == user->world->sim.origin + pending->read.offset);
        ASSERT(length - fixed_bytes == pending->read.length);
        user->received_bytes = 0;
        user->receiving = pending;
    } else if (type == NBD_CHUNK_STATUS) {
        decode_u32(&input);
        length = decode_u32(&input);
        take_status(user, pending, length, decode_u32(&input));
    } else {
        user_end_request(user, pending, type == NBD_CHUNK_NONE);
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
    if (user->profile.is_structured)
        greeting_bytes += STRUCTURE_BYTES;
    /* A reload may add the volume between two options. */
    if (memmem(bytes, available, "no volume", 9)) {
        conn_close(&user->conn, 0);
        return false;
    }
    /* A daemon that is stopping refuses an option, and then hangs up. */
    user->is_ready = available >= greeting_bytes && !memmem(bytes, available, "stopping", 8);

    conn_consume(&user->conn, user->is_ready ? greeting_bytes : 0);
    return user->is_ready;
}

/* The connection. */

static void conn_ready(struct conn *conn)
{
    struct user *user = container_of(conn, struct user, conn);

    while (take_input(user))
        continue;
    user_sweep_on(user);
}

static void conn_closed(struct conn *conn)
{
    struct user *user = container_of(conn, struct user, conn);

    if (user->is_ready)
        user_check_disconnect(user);
    /* A daemon that is still running may go on with the requests that it has read. */
    user->is_orphaned = world_is_up(user->world, user->profile.node);
    user_abandon(user);
    user->is_connected = user->is_orphaned = false;
    user_note_close(user);
}

static void encode_option(struct encoder *encoder, enum nbd_option option, size_t length)
{
    encode_u64(encoder, NBD_OPTION_MAGIC);
    encode_u32(encoder, option);
    encode_u32(encoder, (uint32_t)length);
}

void user_connect(struct user *user)
{
    static const struct conn_handler handler = {.ready = conn_ready, .closed = conn_closed};
    const struct conf *conf = &user->world->conf;
    const char *name = conf->volumes[user->profile.volume].name, *context = NBD_ALLOCATION_CONTEXT;
    uint8_t hello[256];
    struct encoder encoder = encoder_of(hello, sizeof hello);

    encode_u32(&encoder, NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES);
    if (user->profile.is_structured) {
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
                 &world_conf_node(user->world, user->profile.node)->nbd);
    conn_write(&user->conn, hello, (size_t)(encoder.at - hello));
    user->is_connected = true;
}
