/* Messages on a control link about leases. Each range is one or more whole blocks. */
#pragma once

#include "base/ranges.h"

enum {
    /* The most that may be unanswered for one node and one volume or stream. */
    ACQUIRES_MAX = 32,
    RECALLS_MAX = 32,
};

/* A client may give up more than was recalled, but only within the same aligned extents of this
 * size. */
#define LEASE_EXTENT_BYTES (4 * MIB)

struct acquire_message {
    uint64_t volume_id, request_id;
    struct range range;
    bool is_exclusive, wants_hints;
};

struct grant_message {
    uint64_t volume_id, request_id;
    struct range range; /* covers what was asked for */
    bool is_exclusive;
    uint64_t stream_id; /* that holds an exclusive lease */
};

/* Refuses an ACQUIRE or an OPEN. */
struct deny_message {
    uint64_t volume_id;
    uint64_t request_id; /* 0 for an OPEN */
    int result;
    uint32_t stall_ms; /* with -EAGAIN: the time since the last progress */
};

/* The client must stop caching the range. */
struct recall_message {
    uint64_t volume_id, recall_id;
    struct range range;
};

struct yield_message {
    uint64_t volume_id, recall_id;
    struct range range; /* covers what was recalled */
    /* The number of grants that the client has received. The wider range counts only if the server
     * has sent no more than that. */
    uint64_t grant_count;
};

/* The stream's primary must destage the range and stop writing to it. */
struct hand_over_message {
    uint64_t stream_id, recall_id;
    struct range range;
};

struct handed_over_message {
    uint64_t stream_id, recall_id;
    int result; /* -ENODATA: the range has a gap */
    /* As in a YIELD. */
    struct range range;
    uint64_t grant_count;
};
