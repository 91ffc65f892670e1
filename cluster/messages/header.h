/*
 * Encodes and decodes the header that starts every message on the wire. The meaning of its fields
 * depends on the type, so only the link layer, the message codec and tests use it.
 * docs/internals/protocol.md gives the layout.
 */
#pragma once

#include "base/codec.h"

enum {
    MESSAGE_HEADER_BYTES = 56,
    MESSAGE_BODY_BYTES_MAX = BLOCK_BYTES,
};

struct message_header {
    uint64_t type, flags;               /* 16 bits each on the wire */
    uint64_t body_length, code, length; /* 32 bits each */
    uint64_t subject, epoch, id, offset, value;
};

void message_header_encode(const struct message_header *header,
                           uint8_t bytes[MESSAGE_HEADER_BYTES]);

/* Nothing is validated. */
void message_header_decode(struct message_header *header,
                           const uint8_t bytes[MESSAGE_HEADER_BYTES]);
