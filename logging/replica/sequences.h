/* How far a stream's owner has come. Each is a sequence number, and none ever falls. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct sequences {
    uint64_t written;      /* of the last write */
    uint64_t cleaned;      /* of the last release */
    uint64_t acknowledged; /* the keeper has all up to here, so those writes may be acknowledged */
    uint64_t complete;     /* every log that the roster names has all up to here */
};

static inline bool has_unacknowledged_writes(const struct sequences *sequences)
{
    return sequences->acknowledged < sequences->written;
}
