/*
 * Injects arbitrary messages into the links of a busy cluster, in either direction. Nodes trust
 * each other with the data, so the data may be corrupted. But no node may crash or loop for ever.
 */
#include "cluster/messages/record.h"
#include "tests/fuzz/fuzz.h"
#include "tests/sim/machine/disk.h"
#include "tests/sim/machine/net.h"
#include "tests/sim/users/user.h"

enum {
    STEPS_MAX = 24,
    /* Past the header block, the counts and the name; see docs/internals/disk-format.md. */
    FIRST_VOLUME_ID_OFFSET = BLOCK_BYTES + 32 + NAME_BYTES,
};

static void encode_hello(struct decoder *input, struct encoder *body)
{
    struct hello hello = {.purpose = fuzz_byte(input) % 9, .incarnation = 1, .lease_ms = 1000};
    struct message_header header;

    fuzz_name(input, hello.from);
    fuzz_name(input, hello.to);
    hello.fingerprint = payload_of(input->at, min_u64(decode_left(input), 64));
    body->at +=
        message_encode(&(struct message){.type = MESSAGE_HELLO, .hello = hello}, &header, body->at)
            .length;
}

static void encode_body(struct decoder *input, const struct message_header *message,
                        uint64_t volume_id, struct encoder *body)
{
    uint8_t kind = fuzz_byte(input);
    char name[NAME_BYTES];

    switch (kind % 8) {
    case 1:
        body->at += min_u64(message->length, MESSAGE_BODY_BYTES_MAX);
        break;
    case 2:
        fuzz_replica_set(input, volume_id, body);
        break;
    case 3:
        fuzz_volume_info(input, volume_id, body);
        break;
    case 4:
        fuzz_name(input, name);
        encode_bytes(body, name, kind & 8 ? strlen(name) : strlen(name) + 1);
        body->at += kind & 16 ? NAME_BYTES - strlen(name) - 1 : 0;
        break;
    case 5: /* block locations */
        for (int count = kind / 32; count >= 0; count--) {
            encode_u64(body, fuzz_number(input, volume_id));
            encode_u64(body, fuzz_number(input, volume_id));
            encode_u16(body, (uint16_t)fuzz_number(input, volume_id));
        }
        break;
    case 6:
        decode_bytes(input, body->at, kind / 8);
        body->at += kind / 8;
        break;
    case 7:
        encode_hello(input, body);
        break;
    }
}

static void inject(struct world *world, struct decoder *input, uint64_t volume_id, uint8_t link)
{
    uint8_t bytes[MESSAGE_HEADER_BYTES + MESSAGE_BODY_BYTES_MAX] = {0};
    struct encoder body = encoder_of(bytes + MESSAGE_HEADER_BYTES, MESSAGE_BODY_BYTES_MAX);
    struct message_header message = {.type = fuzz_byte(input) % (MESSAGE_UNFENCE + 1)};
    uint64_t *fields[] = {&message.subject, &message.epoch, &message.id, &message.offset,
                          &message.value};

    message.flags = decode_u16(input);
    message.code = (uint32_t)fuzz_number(input, volume_id);
    message.length = (uint32_t)fuzz_number(input, volume_id);
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        *fields[i] = fuzz_number(input, volume_id);
    encode_body(input, &message, volume_id, &body);
    message.body_length = (size_t)(body.at - bytes) - MESSAGE_HEADER_BYTES;
    message_header_encode(&message, bytes);
    net_inject(&world->sim, link, bytes, (size_t)(body.at - bytes));
}

static uint64_t find_volume_id(struct world *world)
{
    uint8_t bytes[8];
    struct decoder decoder = decoder_of(bytes, sizeof bytes);

    disk_read(disk_find(&world->sim, "s/state"), bytes, FIRST_VOLUME_ID_OFFSET, sizeof bytes);
    return decode_u64(&decoder);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct decoder input = decoder_of(data, size);
    struct world *world = fuzz_world(fuzz_byte(&input));
    uint64_t volume_id;

    world_start_all(world);
    volume_id = find_volume_id(world);
    for (size_t node = 0; node < 2; node++)
        user_add(world, &(struct user_profile){.node = node,
                                               .depth = 2,
                                               .length = 256 * KIB,
                                               .longest_bytes = 8192,
                                               .read_percent = 30 + 50 * node,
                                               .flush_percent = 10});
    users_set_pace(world, 10);
    fuzz_run(world, 60);
    for (size_t step = 0; step < STEPS_MAX && decode_left(&input) > 0; step++) {
        uint8_t choice = fuzz_byte(&input);

        if (choice < 224) {
            inject(world, &input, volume_id, choice);
        } else if (choice < 250) {
            fuzz_run(world, choice - 223U);
        } else {
            world_kill(world, choice % 3, false);
            if (choice < 253)
                world_start(world, choice % 3);
        }
    }
    fuzz_run(world, 30);
    users_set_pace(world, 0);
    fuzz_run(world, 1200);
    fuzz_world_free(world);
    return 0;
}
