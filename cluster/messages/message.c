#include "cluster/messages/message.h"

#include <errno.h>

#define HELLO_MAGIC 0x44656665724c6e6b /* "DeferLnk" */

/* The index is the code. Errno values differ between architectures. */
static const int errors[] = {0,      EIO,     ENOSPC, ESTALE, ETIMEDOUT,
                             EAGAIN, ENODATA, ENOENT, EBUSY,  ENOTSUP};

void message_encode(const struct message *message, uint8_t header[MESSAGE_HEADER_BYTES])
{
    struct encoder encoder = encoder_of(header, MESSAGE_HEADER_BYTES);

    encode_u16(&encoder, (uint16_t)message->type);
    encode_u16(&encoder, (uint16_t)message->flags);
    encode_u32(&encoder, (uint32_t)message->body_length);
    encode_u32(&encoder, message->code);
    encode_u32(&encoder, message->length);
    encode_u64(&encoder, message->subject);
    encode_u64(&encoder, message->epoch);
    encode_u64(&encoder, message->id);
    encode_u64(&encoder, message->offset);
    encode_u64(&encoder, message->value);
}

void message_decode(struct message *message, const uint8_t header[MESSAGE_HEADER_BYTES])
{
    struct decoder decoder = decoder_of(header, MESSAGE_HEADER_BYTES);

    message->type = decode_u16(&decoder);
    message->flags = decode_u16(&decoder);
    message->body_length = decode_u32(&decoder);
    message->code = decode_u32(&decoder);
    message->length = decode_u32(&decoder);
    message->subject = decode_u64(&decoder);
    message->epoch = decode_u64(&decoder);
    message->id = decode_u64(&decoder);
    message->offset = decode_u64(&decoder);
    message->value = decode_u64(&decoder);
    message->body = decoder.at;
}

uint32_t message_code_of(int result)
{
    if (result == -EDQUOT || result == -EFBIG)
        result = -ENOSPC;
    for (uint32_t code = 0; code < COUNT_OF(errors); code++) {
        if (errors[code] == -result)
            return code;
    }
    return 1;
}

int message_result(const struct message *message)
{
    return message->code < COUNT_OF(errors) ? -errors[message->code] : -EIO;
}

/* The body is laid out as in the oldest version. Version 1 ignores the header's code and flags. */
struct message hello_encode(const struct hello *hello, uint8_t body[MESSAGE_BODY_BYTES_MAX])
{
    struct encoder encoder = encoder_of(body, MESSAGE_BODY_BYTES_MAX);

    encode_u64(&encoder, HELLO_MAGIC);
    encode_u32(&encoder, PROTOCOL_VERSION_OLDEST);
    encode_u32(&encoder, hello->purpose);
    encode_name(&encoder, hello->from);
    encode_name(&encoder, hello->to);
    encode_name(&encoder, hello->volume);
    encode_u64(&encoder, hello->life);
    encode_u64(&encoder, hello->lock_id);
    encode_u64(&encoder, hello->lease_ms);
    encode_u64(&encoder, hello->cluster_id);
    encode_u32(&encoder, hello->is_known);
    if (hello->purpose == LINK_CONTROL)
        encode_bytes(&encoder, hello->terms.at, decode_left(&hello->terms));
    return (struct message){.type = MESSAGE_HELLO,
                            .flags = hello->is_rejoining ? MESSAGE_REJOINING : 0,
                            .code = PROTOCOL_VERSION,
                            .body = body,
                            .body_length = (size_t)(encoder.at - body)};
}

const char *hello_decode(struct hello *hello, const struct message *message)
{
    struct decoder decoder = message_body(message);
    uint32_t oldest;

    if (message->type != MESSAGE_HELLO || decode_u64(&decoder) != HELLO_MAGIC)
        return "it does not speak Defer's cluster protocol";
    oldest = decode_u32(&decoder);
    hello->version = (unsigned)min_u64(max_u64(oldest, message->code), PROTOCOL_VERSION);
    if (oldest > PROTOCOL_VERSION || hello->version < PROTOCOL_VERSION_OLDEST)
        return "the two sides have no protocol version in common; upgrade the older one";
    hello->is_rejoining = message->flags & MESSAGE_REJOINING;
    hello->purpose = decode_u32(&decoder);
    decode_name(&decoder, hello->from);
    decode_name(&decoder, hello->to);
    decode_name(&decoder, hello->volume);
    hello->life = decode_u64(&decoder);
    hello->lock_id = decode_u64(&decoder);
    hello->lease_ms = decode_u64(&decoder);
    hello->cluster_id = decode_u64(&decoder);
    hello->is_known = decode_u32(&decoder) != 0;
    hello->terms = decoder;
    return decoder.failed || hello->life == 0 ? "its hello is malformed" : NULL;
}
