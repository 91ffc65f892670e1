/*
 * Sends arbitrary bytes on an NBD connection to either daemon. A bystander on another volume must
 * get correct replies throughout. One cluster serves many inputs, because starting it costs more
 * than an input does.
 */
#include "nbd/protocol.h"
#include "tests/fuzz/fuzz.h"
#include "tests/sim/users/user.h"

#include <stdio.h>
#include <stdlib.h>

enum {
    INPUTS_PER_WORLD = 500,
    TO_SERVER = 1,
    AS_OPTIONS = 2,  /* split the input into options, each with a valid magic number */
    AS_REQUESTS = 4, /* split the rest into requests, after a valid handshake */
    STRUCTURED = 8,
    NEVER_READS = 16,
};

struct fuzzed_connection {
    struct conn conn;
    bool reads, is_open;
};

static void conn_ready(struct conn *conn)
{
    size_t length;

    conn_input(conn, &length);
    conn_consume(conn, container_of(conn, struct fuzzed_connection, conn)->reads ? length : 0);
}

static void conn_closed(struct conn *conn)
{
    container_of(conn, struct fuzzed_connection, conn)->is_open = false;
}

static void send_option(struct conn *conn, uint32_t option, const void *data, size_t length)
{
    uint8_t header[NBD_OPTION_HEADER_BYTES];
    struct encoder encoder = encoder_of(header, sizeof header);

    encode_u64(&encoder, NBD_OPTION_MAGIC);
    encode_u32(&encoder, option);
    encode_u32(&encoder, (uint32_t)length);
    conn_write(conn, header, sizeof header);
    conn_write(conn, data, length);
}

static void send_options(struct conn *conn, struct decoder *input)
{
    for (uint8_t option; (option = fuzz_byte(input));) {
        size_t length = fuzz_byte(input);

        length = min_u64(length, decode_left(input));
        send_option(conn, option, input->at, length);
        input->at += length;
    }
}

static void send_request(struct conn *conn, struct decoder *input)
{
    static const uint8_t payload[300 * KIB];
    uint8_t header[NBD_REQUEST_BYTES], command = fuzz_byte(input) % 10;
    struct encoder encoder = encoder_of(header, sizeof header);
    uint32_t length;

    encode_u32(&encoder, NBD_REQUEST_MAGIC);
    encode_u16(&encoder, fuzz_byte(input));
    encode_u16(&encoder, command);
    encode_u64(&encoder, decode_left(input));
    encode_u64(&encoder, fuzz_number(input, 0));
    length = (uint32_t)fuzz_number(input, 0);
    encode_u32(&encoder, length);
    conn_write(conn, header, sizeof header);
    if (command == NBD_WRITE && conn->output.bytes < MIB)
        conn_write(conn, payload, min_u64(length, sizeof payload));
}

static void speak(struct conn *conn, uint8_t manner, struct decoder input)
{
    static const char context[] = "\0\0\0\2v1\0\0\0\1\0\0\0\17" NBD_ALLOCATION_CONTEXT;

    if (manner & (AS_OPTIONS | AS_REQUESTS))
        conn_write(conn, "\0\0\0\3", 4);
    if (manner & AS_OPTIONS)
        send_options(conn, &input);
    if ((manner & AS_REQUESTS) && (manner & STRUCTURED)) {
        send_option(conn, NBD_OPTION_STRUCTURED_REPLY, "", 0);
        send_option(conn, NBD_OPTION_SET_META_CONTEXT, context, sizeof context - 1);
    }
    if (manner & AS_REQUESTS)
        send_option(conn, NBD_OPTION_EXPORT_NAME, "v1", 2);
    while ((manner & AS_REQUESTS) && decode_left(&input) > 0)
        send_request(conn, &input);
    conn_write(conn, input.at, decode_left(&input));
}

static struct world *begin(uint8_t choice)
{
    struct world *world = fuzz_world(choice);

    world->conf.limits.request_percent = choice % 2;
    world_start_all(world);
    world_settle(world);
    user_add(world, &(struct user_profile){
                        .depth = 1, .length = 64 * KIB, .longest_bytes = 8192, .read_percent = 50});
    users_set_pace(world, 40);
    return world;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct conn_handler handler = {.ready = conn_ready, .closed = conn_closed};
    static struct world *world;
    static unsigned count;
    struct decoder input = decoder_of(data, size);
    uint8_t manner = fuzz_byte(&input);
    struct fuzzed_connection fuzzed = {.reads = !(manner & NEVER_READS), .is_open = true};

    if (memmem(data, size, "v0", 2)) /* v0 is the bystander's volume */
        return 0;
    if (!world)
        world = begin((uint8_t)(count / INPUTS_PER_WORLD));
    conn_connect(&fuzzed.conn, &world->conns, &handler,
                 &world_conf_node(world, manner & TO_SERVER ? world_server(world) : 0)->nbd);
    speak(&fuzzed.conn, manner, input);
    fuzz_run(world, 20);
    conn_close(&fuzzed.conn, 0);
    while (fuzzed.is_open)
        fuzz_run(world, 1);
    if (++count % INPUTS_PER_WORLD != 0)
        return 0;
    world->contended_volume = 1; /* exempts the fuzzed volume from the oracle's audit */
    world_audit(world);
    if (world->has_failed)
        fprintf(stderr, "the bystander was harmed: %s\n", world->failure.text);
    ASSERT(!world->has_failed && world->acknowledged_count > 0);
    fuzz_world_free(world);
    world = NULL;
    return 0;
}
