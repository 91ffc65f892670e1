#include "cluster/messages/header.h"

void message_header_encode(const struct message_header *header, uint8_t bytes[MESSAGE_HEADER_BYTES])
{
    struct encoder encoder = encoder_of(bytes, MESSAGE_HEADER_BYTES);

    encode_u16(&encoder, (uint16_t)header->type);
    encode_u16(&encoder, (uint16_t)header->flags);
    encode_u32(&encoder, (uint32_t)header->body_length);
    encode_u32(&encoder, (uint32_t)header->code);
    encode_u32(&encoder, (uint32_t)header->length);
    encode_u64(&encoder, header->subject);
    encode_u64(&encoder, header->epoch);
    encode_u64(&encoder, header->id);
    encode_u64(&encoder, header->offset);
    encode_u64(&encoder, header->value);
}

void message_header_decode(struct message_header *header, const uint8_t bytes[MESSAGE_HEADER_BYTES])
{
    struct decoder decoder = decoder_of(bytes, MESSAGE_HEADER_BYTES);

    header->type = decode_u16(&decoder);
    header->flags = decode_u16(&decoder);
    header->body_length = decode_u32(&decoder);
    header->code = decode_u32(&decoder);
    header->length = decode_u32(&decoder);
    header->subject = decode_u64(&decoder);
    header->epoch = decode_u64(&decoder);
    header->id = decode_u64(&decoder);
    header->offset = decode_u64(&decoder);
    header->value = decode_u64(&decoder);
}
