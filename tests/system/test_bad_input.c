/* Wrong requests and messages get an error or a closed connection, and harm nobody else. */
#include "tests/system/rig.h"

#include "base/os.h"
#include "cluster/roster.h"
#include "nbd/protocol.h"

#include <errno.h>
#include <unistd.h>

RIG_SUITE(bad_input);

static const char *const both_daemons[] = {"a", "s"};

static const struct conf_node *node_named(const char *name)
{
    return conf_find_node(&rig_scratch()->conf, name);
}

static int dial(const struct address *address)
{
    struct os_endpoint endpoint;
    struct failure failure;
    int descriptor;

    cr_assert(os_resolve(address, &endpoint, &failure));
    descriptor = socket(endpoint.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    cr_assert_eq(connect(descriptor, (struct sockaddr *)&endpoint.storage, endpoint.length), 0);
    return descriptor;
}

static void put(int descriptor, const void *bytes, size_t length)
{
    send(descriptor, bytes, length, MSG_NOSIGNAL); /* it may have hung up, which is its right */
}

static struct decoder get(int descriptor, uint8_t *bytes, size_t length)
{
    cr_assert_eq(length ? recv(descriptor, bytes, length, MSG_WAITALL) : 0, (ssize_t)length);
    return decoder_of(bytes, length);
}

static void expect_hang_up(int descriptor)
{
    uint8_t bytes[BLOCK_BYTES];

    while (recv(descriptor, bytes, sizeof bytes, 0) > 0)
        continue;
    close(descriptor);
}

static int greet(const char *node)
{
    int descriptor = dial(&node_named(node)->nbd);
    uint8_t greeting[18];

    get(descriptor, greeting, sizeof greeting);
    put(descriptor, "\0\0\0\3", 4);
    return descriptor;
}

/* Returns the type of the last reply. */
static uint32_t ask_option(int descriptor, uint32_t option, const void *data, uint32_t length)
{
    uint8_t bytes[BLOCK_BYTES];
    struct encoder encoder = encoder_of(bytes, sizeof bytes);
    uint32_t type;

    encode_u64(&encoder, NBD_OPTION_MAGIC);
    encode_u32(&encoder, option);
    encode_u32(&encoder, length);
    put(descriptor, bytes, NBD_OPTION_HEADER_BYTES);
    put(descriptor, data, length);
    do {
        struct decoder reply = get(descriptor, bytes, NBD_OPTION_REPLY_BYTES);

        cr_assert_eq(decode_u64(&reply), NBD_OPTION_REPLY_MAGIC);
        cr_assert_eq(decode_u32(&reply), option);
        type = decode_u32(&reply);
        get(descriptor, bytes, decode_u32(&reply));
    } while (type == NBD_REPLY_INFO);
    return type;
}

#define GO_VOL "\0\0\0\3vol\0\0", 9

Test(bad_input, wrong_options_are_refused_and_the_handshake_goes_on)
{
    static const uint8_t large[100000];

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        int descriptor = greet(both_daemons[i]);

        cr_assert_eq(ask_option(descriptor, 11, "", 0), NBD_REPLY_UNSUPPORTED);
        cr_assert_eq(ask_option(descriptor, 999, large, sizeof large), NBD_REPLY_UNSUPPORTED);
        cr_assert_eq(ask_option(descriptor, NBD_OPTION_GO, large, sizeof large), NBD_REPLY_TOO_BIG);
        cr_assert_eq(ask_option(descriptor, NBD_OPTION_LIST, "x", 1), NBD_REPLY_INVALID);
        cr_assert_eq(ask_option(descriptor, NBD_OPTION_GO, "\xff\xff\xff\xff", 4),
                     NBD_REPLY_INVALID);
        cr_assert_eq(ask_option(descriptor, NBD_OPTION_GO, "\0\0\0\3vol\0\7", 9),
                     NBD_REPLY_INVALID);
        cr_assert_eq(ask_option(descriptor, NBD_OPTION_GO, "\0\0\0\3../\0\0", 9),
                     NBD_REPLY_UNKNOWN);
        cr_assert_eq(ask_option(descriptor, NBD_OPTION_GO, GO_VOL), NBD_REPLY_ACK);
        put(descriptor, large, NBD_REQUEST_BYTES);
        expect_hang_up(descriptor);
    }
}

#define EXPECT_ERROR(call, error)                                                                  \
    do {                                                                                           \
        cr_assert_eq(call, -1);                                                                    \
        cr_assert_eq(nbd_get_errno(), error, "%s", nbd_get_error());                               \
    } while (0)

Test(bad_input, wrong_requests_get_their_errors_and_the_connection_lives)
{
    uint8_t *bytes = calloc(1, 33 * MIB);

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("64M"));
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = rig_connect(both_daemons[i]);

        nbd_set_strict_mode(handle, 0);
        rig_write(handle, 64 * MIB - 100, 100, 1);
        EXPECT_ERROR(nbd_pread(handle, bytes, 101, 64 * MIB - 100, 0), EINVAL);
        EXPECT_ERROR(nbd_pread(handle, bytes, 2, UINT64_MAX, 0), EINVAL);
        EXPECT_ERROR(nbd_pread(handle, bytes, 33 * MIB, 0, 0), EINVAL);
        EXPECT_ERROR(nbd_pread(handle, bytes, 0, 0, 0), EINVAL);
        EXPECT_ERROR(nbd_pwrite(handle, bytes, MIB, 63 * MIB + 1, 0), ENOSPC);
        EXPECT_ERROR(nbd_pwrite(handle, bytes, 1, 0, 1 << 9), EINVAL);
        EXPECT_ERROR(nbd_zero(handle, 0xffffffff, 0, 0), ENOSPC);
        EXPECT_ERROR(nbd_trim(handle, 1, 64 * MIB, 0), EINVAL);
        EXPECT_ERROR(nbd_cache(handle, 1, 0, 0), EINVAL);
        rig_expect(handle, 64 * MIB - 100, 100, 1);
        rig_write(handle, 1, 32 * MIB, 2);
        rig_expect(handle, 1, 32 * MIB, 2);
    }
    free(bytes);
}

static uint64_t count_descriptors(const char *node)
{
    rig_run("ls /proc/%d/fd | wc -l", rig_pid(node));
    return strtoull(rig_output(), NULL, 10);
}

Test(bad_input, two_thousand_visits_leave_no_descriptor_and_no_flood_behind)
{
    /* A write of 64 KiB, whose payload never comes. */
    static const char half_a_write[] =
        "\x25\x60\x95\x13\0\0\0\1cookie..\0\0\0\0\0\0\0\0\0\1\0\0half";

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        uint64_t before = count_descriptors(both_daemons[i]);

        for (int visit = 0; visit < 2000; visit++) {
            int descriptor = greet(both_daemons[i]);

            if (visit % 4 == 0)
                cr_assert_eq(ask_option(descriptor, NBD_OPTION_ABORT, "", 0), NBD_REPLY_ACK);
            if (visit % 4 == 1)
                cr_assert_eq(ask_option(descriptor, NBD_OPTION_GO, GO_VOL), NBD_REPLY_ACK);
            if (visit % 4 < 3)
                put(descriptor, half_a_write, sizeof half_a_write);
            close(descriptor);
        }
        AWAIT(count_descriptors(both_daemons[i]) <= before);
        rig_expect(rig_connect(both_daemons[i]), 0, 65536, 0);
        rig_run("test $(wc -l <%s.out) -lt 10", both_daemons[i]);
    }
}

static void put_message(int descriptor, const struct message *message)
{
    uint8_t header[MESSAGE_HEADER_BYTES];

    message_encode(message, header);
    put(descriptor, header, sizeof header);
    put(descriptor, message->body, min_u64(message->body_length, BLOCK_BYTES));
}

/* As client c, which is in the config but does not run. */
static int say_hello(const char *node, enum link_purpose purpose, uint64_t lease_ms)
{
    struct hello hello = {.purpose = purpose, .from = "c", .life = 1, .lease_ms = lease_ms};
    int descriptor = dial(&node_named(node)->address);
    uint8_t body[HELLO_BYTES];

    text_copy(hello.to, sizeof hello.to, node);
    hello_encode(&hello, body);
    put_message(descriptor,
                &(struct message){.type = MESSAGE_HELLO, .body = body, .body_length = sizeof body});
    return descriptor;
}

static uint64_t odd_number(uint64_t *state)
{
    static const uint64_t edges[] = {0, 1, 2, 4095, 4096, MIB, UINT32_MAX, INT64_MAX, UINT64_MAX};

    return random_next(state) % 4 ? edges[random_next(state) % COUNT_OF(edges)]
                                  : random_next(state) % 8;
}

Test(bad_input, nonsense_on_cluster_links_harms_nobody)
{
    static const uint8_t body[BLOCK_BYTES] = {1, 2, 3};
    struct nbd_handle *handle;
    uint64_t state = 1;

    rig_cluster(3, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("1M"));
    cr_assert_eq(rig_terminate("c"), 0);
    handle = rig_connect("a");
    rig_write(handle, 0, 65536, 1);
    for (int round = 0; round < 3000; round++) {
        int control = say_hello("s", LINK_CONTROL, 1000), other = control;

        put_message(control, &(struct message){.type = MESSAGE_RENEW});
        if (round % 3)
            other = say_hello(round % 3 == 1 ? "s" : "b", random_next(&state) % 8, 1000);
        for (int count = 0; count < 3; count++) {
            struct message message = {.type = random_next(&state) % 64, .body = body};
            uint64_t *fields[] = {&message.subject, &message.epoch, &message.id, &message.offset,
                                  &message.value};

            for (size_t i = 0; i < COUNT_OF(fields); i++)
                *fields[i] = odd_number(&state);
            message.code = (uint32_t)odd_number(&state);
            message.length = (uint32_t)odd_number(&state);
            message.body_length = random_next(&state) % 2 ? 0 : odd_number(&state);
            put_message(other, &message);
        }
        shutdown(other, SHUT_WR);
        expect_hang_up(other);
        if (other != control)
            close(control);
    }
    rig_expect(handle, 0, 65536, 1);
    rig_expect(rig_connect("b"), 0, 65536, 1);
    cr_assert(rig_volume_is("ok") && rig_has_keeper("a", "b"));
}

static void expect_refusal(int descriptor, const char *reason)
{
    char text[BLOCK_BYTES] = "";
    uint8_t header[MESSAGE_HEADER_BYTES];
    struct message message;

    get(descriptor, header, sizeof header);
    message_decode(&message, header);
    cr_assert_eq(message.type, MESSAGE_REFUSE);
    get(descriptor, (uint8_t *)text, message.body_length);
    cr_assert_not_null(strstr(text, reason), "%s", text);
    expect_hang_up(descriptor);
}

Test(bad_input, a_node_of_another_version_or_config_is_told_why_it_is_refused)
{
    static const uint8_t newer[HELLO_BYTES] = "DeferLnk\0\0\0\2";
    int descriptor;

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    expect_refusal(say_hello("s", LINK_CONTROL, 9000), "`lease` is 9 s on c but 5 s on s");
    expect_refusal(say_hello("s", LINK_CONTROL, 5000), "has no node \"c\"");
    descriptor = dial(&node_named("a")->address);
    put_message(descriptor, &(struct message){
                                .type = MESSAGE_HELLO, .body = newer, .body_length = sizeof newer});
    expect_refusal(descriptor, "different protocol versions");
}
