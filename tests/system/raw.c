#include "tests/system/raw.h"

#include "base/io/os.h"

#include <unistd.h>

const struct conf_node *raw_node(const char *name)
{
    return conf_find_node(&rig_scratch()->conf, name);
}

int raw_dial(const struct address *address)
{
    struct os_endpoint endpoint;
    struct failure failure;
    int descriptor;

    cr_assert(os_resolve(address, &endpoint, &failure));
    descriptor = socket(endpoint.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    cr_assert_eq(connect(descriptor, (struct sockaddr *)&endpoint.storage, endpoint.length), 0);
    return descriptor;
}

void raw_put(int descriptor, const void *bytes, size_t length)
{
    send(descriptor, bytes, length, MSG_NOSIGNAL);
}

struct decoder raw_get(int descriptor, uint8_t *bytes, size_t length)
{
    cr_assert_eq(length ? recv(descriptor, bytes, length, MSG_WAITALL) : 0, (ssize_t)length);
    return decoder_of(bytes, length);
}

void raw_expect_hang_up(int descriptor)
{
    uint8_t bytes[BLOCK_BYTES];

    while (recv(descriptor, bytes, sizeof bytes, 0) > 0)
        continue;
    close(descriptor);
}

int raw_greet(const char *node)
{
    int descriptor = raw_dial(&raw_node(node)->nbd);
    uint8_t greeting[18];

    raw_get(descriptor, greeting, sizeof greeting);
    raw_put(descriptor, "\0\0\0\3", 4);
    return descriptor;
}

uint32_t raw_option(int descriptor, uint32_t option, const void *data, uint32_t length)
{
    uint8_t bytes[BLOCK_BYTES];
    struct encoder encoder = encoder_of(bytes, sizeof bytes);
    uint32_t type;

    encode_u64(&encoder, NBD_OPTION_MAGIC);
    encode_u32(&encoder, option);
    encode_u32(&encoder, length);
    raw_put(descriptor, bytes, NBD_OPTION_HEADER_BYTES);
    raw_put(descriptor, data, length);
    do {
        struct decoder reply = raw_get(descriptor, bytes, NBD_OPTION_REPLY_BYTES);

        cr_assert_eq(decode_u64(&reply), NBD_OPTION_REPLY_MAGIC);
        cr_assert_eq(decode_u32(&reply), option);
        type = decode_u32(&reply);
        raw_get(descriptor, bytes, decode_u32(&reply));
    } while (type == NBD_REPLY_INFO);
    return type;
}

int raw_open(const char *node)
{
    int descriptor = raw_greet(node);

    cr_assert_eq(raw_option(descriptor, NBD_OPTION_GO, GO_VOL), NBD_REPLY_ACK);
    return descriptor;
}

bool raw_request(int descriptor, uint16_t command, uint16_t flags, uint64_t offset, uint32_t length)
{
    uint8_t bytes[NBD_REQUEST_BYTES];
    struct encoder encoder = encoder_of(bytes, sizeof bytes);

    encode_u32(&encoder, NBD_REQUEST_MAGIC);
    encode_u16(&encoder, flags);
    encode_u16(&encoder, command);
    encode_u64(&encoder, offset);
    encode_u64(&encoder, offset);
    encode_u32(&encoder, length);
    return send(descriptor, bytes, sizeof bytes, MSG_NOSIGNAL | MSG_DONTWAIT) == sizeof bytes;
}

uint32_t raw_reply(int descriptor)
{
    uint8_t bytes[NBD_SIMPLE_REPLY_BYTES];
    struct decoder reply = raw_get(descriptor, bytes, sizeof bytes);

    cr_assert_eq(decode_u32(&reply), NBD_SIMPLE_REPLY_MAGIC);
    return decode_u32(&reply);
}
