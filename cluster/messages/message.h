/* Encodes and decodes the messages of types.h, by the table in table.c. */
#pragma once

#include "cluster/messages/header.h"
#include "cluster/messages/types.h"

/* Which way a message travels, on which kind of link. */
struct message_route {
    enum link_purpose purpose; /* 0 before the HELLO */
    bool is_to_caller;
};

/* Fills the header, and returns the body. The body is either in `scratch`, or in memory that the
 * message owns or points to. */
struct payload message_encode(const struct message *message, struct message_header *header,
                              uint8_t scratch[MESSAGE_BODY_BYTES_MAX]);

/* Returns false, with the type MESSAGE_MALFORMED, if the message is invalid or does not belong on
 * that route. Its payloads point into `body`. */
bool message_decode(struct message *message, const struct message_header *header,
                    const uint8_t *body, struct message_route route);

/* The first protocol version that has the type. */
unsigned message_first_version(enum message_type type);
