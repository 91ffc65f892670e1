/* Runs a workload through the production server and clients, on the simulator. */
#pragma once

#include "bench/compare/workload.h"
#include "conf/conf.h"

/* These costs are derived from Sarkar and Hartman's table 4. There, a remote hit with three
 * messages costs 1.25 ms, and a disk read 15.85 ms. */
enum {
    LOCAL_US = 250,
    MESSAGE_US = 200,
    BLOCK_US = 400,
    DISK_US = 14800,
};

/* The results after the warm-up. A packet is everything that one node sends another at once. */
struct outcome {
    struct hits hits;
    uint64_t read_us; /* all reads together */
    uint64_t lookup_count, forward_count;
    uint64_t packet_count, server_packet_count;
};

bool sim_cluster_run(const struct workload *workload, enum cooperation policy,
                     struct outcome *outcome, struct failure *failure);
