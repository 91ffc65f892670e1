/* Defines a volume's `max_iops` and `max_bandwidth`. Each daemon applies them by itself. */
#pragma once

#include "base/util.h"

/* For each second. 0 means no limit. */
struct volume_limits {
    unsigned iops;
    uint64_t bytes;
};

struct volume_limits_text {
    char text[80];
};

/* Such as "max_iops 2000, max_bandwidth 100 MiB/s", or "no limits". */
struct volume_limits_text volume_limits_text(struct volume_limits limits);

static inline bool volume_limits_are_set(struct volume_limits limits)
{
    return limits.iops || limits.bytes;
}

static inline bool volume_limits_equal(struct volume_limits a, struct volume_limits b)
{
    return a.iops == b.iops && a.bytes == b.bytes;
}
