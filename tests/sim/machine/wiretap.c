#include "tests/sim/machine/wiretap.h"

void wiretap_read(struct wiretap_reader *reader, const struct sim_host *from,
                  const struct sim_host *to, const uint8_t *bytes, size_t length)
{
    struct wiretap *tap = from->sim->tap;

    for (size_t at = 0, step; tap && at < length; at += step) {
        struct tapped_message message = {.from = from, .to = to};

        step = min_u64(length - at, reader->body_bytes_left);
        reader->body_bytes_left -= step;
        if (step > 0)
            continue;
        step = min_u64(length - at, MESSAGE_HEADER_BYTES - reader->header_bytes);
        memcpy(reader->header + reader->header_bytes, bytes + at, step);
        reader->header_bytes += step;
        if (reader->header_bytes < MESSAGE_HEADER_BYTES)
            return;
        message_header_decode(&message.header, reader->header);
        reader->header_bytes = 0;
        reader->body_bytes_left = message.header.body_length;
        tap->sent(tap, &message);
    }
}
