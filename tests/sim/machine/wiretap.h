/* Decodes the headers of the messages that nodes send to each other. It cannot decode TLS links. */
#pragma once

#include "cluster/messages/message.h"
#include "tests/sim/machine/sim.h"

struct tapped_message {
    const struct sim_host *from, *to;
    struct message_header header;
};

struct wiretap {
    void (*sent)(struct wiretap *tap, const struct tapped_message *message);
};

/* One direction of a connection. Ready when zeroed. */
struct wiretap_reader {
    uint8_t header[MESSAGE_HEADER_BYTES];
    size_t header_bytes, body_bytes_left;
};

/* Consumes the next bytes that were sent, and reports each complete header to the tap. */
void wiretap_read(struct wiretap_reader *reader, const struct sim_host *from,
                  const struct sim_host *to, const uint8_t *bytes, size_t length);
