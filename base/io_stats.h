/* How many NBD requests a daemon has answered, and how long they took. */
#pragma once

#include "base/util.h"

enum traffic_kind {
    TRAFFIC_READ, /* with CACHE and BLOCK_STATUS */
    TRAFFIC_WRITE,
    TRAFFIC_ZERO, /* with TRIM */
    TRAFFIC_FLUSH,
    TRAFFIC_KINDS,
};

enum {
    TRAFFIC_BUCKETS = 21
};

extern const char *const traffic_names[TRAFFIC_KINDS];

/* The longest time that each bucket holds. The last has no bound. */
extern const uint32_t traffic_bounds_us[TRAFFIC_BUCKETS - 1];

/* Ready when zeroed. */
struct traffic {
    uint64_t count, errors, bytes, total_us;
    uint64_t buckets[TRAFFIC_BUCKETS];
};

void traffic_add(struct traffic *traffic, uint64_t bytes, uint64_t duration_us, bool has_failed);

/* An estimate from the buckets, which must not all be empty. */
uint64_t traffic_percentile_us(const struct traffic *traffic, unsigned percent);
