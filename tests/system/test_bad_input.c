/* Invalid requests and messages get an error or a closed connection, and affect no other client. */
#include "cluster/messages/replica_set.h"
#include "conf/fingerprint.h"
#include "tests/system/raw.h"

#include <errno.h>
#include <unistd.h>

RIG_SUITE(bad_input);

Test(bad_input, wrong_options_are_refused_and_the_handshake_goes_on)
{
    static const uint8_t large[100000];

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        int descriptor = raw_greet(both_daemons[i]);

        cr_assert_eq(raw_option(descriptor, 11, "", 0), NBD_REPLY_UNSUPPORTED);
        cr_assert_eq(raw_option(descriptor, 999, large, sizeof large), NBD_REPLY_UNSUPPORTED);
        cr_assert_eq(raw_option(descriptor, NBD_OPTION_GO, large, sizeof large), NBD_REPLY_TOO_BIG);
        cr_assert_eq(raw_option(descriptor, NBD_OPTION_LIST, "x", 1), NBD_REPLY_INVALID);
        cr_assert_eq(raw_option(descriptor, NBD_OPTION_GO, "\xff\xff\xff\xff", 4),
                     NBD_REPLY_INVALID);
        cr_assert_eq(raw_option(descriptor, NBD_OPTION_GO, "\0\0\0\3vol\0\7", 9),
                     NBD_REPLY_INVALID);
        cr_assert_eq(raw_option(descriptor, NBD_OPTION_GO, "\0\0\0\3../\0\0", 9),
                     NBD_REPLY_UNKNOWN);
        cr_assert_eq(raw_option(descriptor, NBD_OPTION_GO, GO_VOL), NBD_REPLY_ACK);
        raw_put(descriptor, large, NBD_REQUEST_BYTES);
        raw_expect_hang_up(descriptor);
    }
}

Test(bad_input, wrong_requests_get_their_errors_and_the_connection_lives)
{
    uint8_t *bytes = calloc(1, MIB);

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("64M"));
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = rig_connect(both_daemons[i]);

        nbd_set_strict_mode(handle, 0);
        rig_write(handle, 64 * MIB - 100, 100, 1);
        EXPECT_ERROR(nbd_pread(handle, bytes, 101, 64 * MIB - 100, 0), EINVAL);
        EXPECT_ERROR(nbd_pread(handle, bytes, 2, UINT64_MAX, 0), EINVAL);
        EXPECT_ERROR(nbd_pread(handle, bytes, 0, 0, 0), EINVAL);
        EXPECT_ERROR(nbd_pwrite(handle, bytes, MIB, 63 * MIB + 1, 0), ENOSPC);
        EXPECT_ERROR(nbd_pwrite(handle, bytes, 1, 0, 1 << 9), EINVAL);
        EXPECT_ERROR(nbd_zero(handle, 0xffffffff, 0, 0), ENOSPC);
        EXPECT_ERROR(nbd_trim(handle, 1, 64 * MIB, 0), EINVAL);
        EXPECT_ERROR(nbd_cache(handle, 1, 64 * MIB, 0), EINVAL);
        EXPECT_ERROR(nbd_cache(handle, 1, 0, LIBNBD_CMD_FLAG_DF), EINVAL);
        EXPECT_ERROR(nbd_trim(handle, 1, 0, LIBNBD_CMD_FLAG_FAST_ZERO), EINVAL);
        rig_expect(handle, 64 * MIB - 100, 100, 1);
    }
    free(bytes);
}

Test(bad_input, two_thousand_connections_leak_no_descriptor_and_print_few_messages)
{
    /* A write of 64 KiB, whose payload never comes. */
    static const char half_a_write[] =
        "\x25\x60\x95\x13\0\0\0\1cookie..\0\0\0\0\0\0\0\0\0\1\0\0half";

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        uint64_t before = rig_descriptor_count(both_daemons[i]);

        for (int round = 0; round < 2000; round++) {
            int descriptor = raw_greet(both_daemons[i]);

            if (round % 4 == 0)
                cr_assert_eq(raw_option(descriptor, NBD_OPTION_ABORT, "", 0), NBD_REPLY_ACK);
            if (round % 4 == 1)
                cr_assert_eq(raw_option(descriptor, NBD_OPTION_GO, GO_VOL), NBD_REPLY_ACK);
            if (round % 4 < 3)
                raw_put(descriptor, half_a_write, sizeof half_a_write);
            close(descriptor);
        }
        AWAIT(rig_descriptor_count(both_daemons[i]) <= before);
        rig_expect(rig_connect(both_daemons[i]), 0, 65536, 0);
        rig_run("test $(wc -l <%s.out) -lt 10", both_daemons[i]);
    }
}

static void put_message(int descriptor, const struct message_header *header, const uint8_t *body)
{
    uint8_t bytes[MESSAGE_HEADER_BYTES];

    message_header_encode(header, bytes);
    raw_put(descriptor, bytes, sizeof bytes);
    raw_put(descriptor, body, min_u64(header->body_length, BLOCK_BYTES));
}

/* Connects and sends a HELLO as client c, which the test does not run. */
static int say_hello(const char *node, enum link_purpose purpose, uint64_t lease_ms)
{
    struct hello hello = {.purpose = purpose, .from = "c", .incarnation = 1, .lease_ms = lease_ms};
    int descriptor = raw_dial(&raw_node(node)->address);
    struct conf_coordinator coordinator = conf_server_coordinator(rig_scratch()->conf.servers);
    uint8_t body[MESSAGE_BODY_BYTES_MAX], fingerprint[FINGERPRINT_BYTES_MAX];
    struct message_header header;

    hello.fingerprint = payload_of(
        fingerprint, fingerprint_encode(&rig_scratch()->conf, &coordinator, fingerprint));
    text_copy(hello.to, sizeof hello.to, node);
    message_encode(&(struct message){.type = MESSAGE_HELLO, .hello = hello}, &header, body);
    header.code = 0; /* as version 1 sends it */
    put_message(descriptor, &header, body);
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

        put_message(control, &(struct message_header){.type = MESSAGE_RENEW}, body);
        if (round % 3)
            other = say_hello(round % 3 == 1 ? "s" : "b", random_next(&state) % 8, 1000);
        for (int count = 0; count < 3; count++) {
            struct message_header message = {.type = random_next(&state) % 64};
            uint64_t *fields[] = {&message.subject, &message.epoch, &message.id, &message.offset,
                                  &message.value};

            for (size_t i = 0; i < COUNT_OF(fields); i++)
                *fields[i] = odd_number(&state);
            message.code = (uint32_t)odd_number(&state);
            message.length = (uint32_t)odd_number(&state);
            message.body_length = random_next(&state) % 2 ? 0 : odd_number(&state);
            put_message(other, &message, body);
        }
        shutdown(other, SHUT_WR);
        raw_expect_hang_up(other);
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
    struct message_header message;

    raw_get(descriptor, header, sizeof header);
    message_header_decode(&message, header);
    cr_assert_eq(message.type, MESSAGE_REFUSE);
    raw_get(descriptor, (uint8_t *)text, message.body_length);
    cr_assert_not_null(strstr(text, reason), "%s", text);
    raw_expect_hang_up(descriptor);
}

Test(bad_input, a_node_of_another_version_or_config_is_told_why_it_is_refused)
{
    static const uint8_t newer[256] = "DeferLnk\0\0\0\3";
    int descriptor;

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    expect_refusal(say_hello("s", LINK_CONTROL, 9000), "`lease` is 9 s on c but 5 s on s");
    expect_refusal(say_hello("s", LINK_CONTROL, 5000), "has no node \"c\"");
    descriptor = raw_dial(&raw_node("a")->address);
    put_message(descriptor,
                &(struct message_header){.type = MESSAGE_HELLO, .body_length = sizeof newer},
                newer);
    expect_refusal(descriptor, "no protocol version in common");
}
