/* One random run of the simulator. The cluster, its users and the faults all derive from a seed. */
#pragma once

#include "tests/sim/world.h"

struct chaos_result {
    uint64_t digest, acknowledged_count, error_count, lost_count;
    struct failure failure;
};

bool chaos_run(uint64_t seed, struct sim_memory *memory, struct chaos_result *result);

/* In one seed of seven, the first volume has one writer. */
static inline bool chaos_has_one_writer(uint64_t seed)
{
    return seed % 7 == 6;
}

/* One seed in seven has volumes with limits. */
static inline bool chaos_has_limits(uint64_t seed)
{
    return seed % 7 == 3;
}

/* Three seeds in five have disk caches. */
static inline bool chaos_has_disk_caches(uint64_t seed)
{
    return seed % 5 >= 2;
}
