/* The sequence numbers that track a primary's progress. None of them ever decreases. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct sequences {
    uint64_t written;      /* of the last write */
    uint64_t cleaned;      /* of the last clean record */
    uint64_t acknowledged; /* the keeper has all up to here, so writes may be acknowledged */
    uint64_t complete;     /* every log in the replica set has all up to here */
};

static inline bool has_unacknowledged_writes(const struct sequences *sequences)
{
    return sequences->acknowledged < sequences->written;
}
