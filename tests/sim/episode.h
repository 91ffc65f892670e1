/* One episode of a random run: the faults so far, and what the promises allow after them. That is
 * worked out from the faults alone, never from what the daemons say. */
#pragma once

#include "tests/sim/disk.h"
#include "tests/sim/world.h"

enum {
    NOBODY = -1
};

struct episode {
    struct world *world;
    struct sim *sim;
    unsigned ram_lost;  /* a bit for each node that holds streams */
    unsigned disturbed; /* and for each that may have lost its links */
    int disk_victim;    /* whose log was removed or damaged */
    bool is_damaged;
    bool backing_failed, log_failed;
    uint64_t fault_count;
    struct sim_disk *impostors[WORLD_VOLUMES_MAX]; /* at the path of a store that is away */
};

static inline size_t episode_node_count(const struct episode *episode)
{
    return conf_node_count(&episode->world->conf);
}

/* `nodes` has a bit for each that may have lost its links. */
void episode_note_disturbed(struct episode *episode, unsigned nodes);

void episode_crash(struct episode *episode, size_t node, bool cuts_power);

/* Whether that log may have had the only copy of something. Even then, nothing may be lost until
 * the operator gives it up. */
bool episode_may_block(const struct episode *episode);
