/* One episode of a random run: the faults so far, and what the promises allow after them. That is
 * worked out from the faults alone, never from what the daemons say. */
#pragma once

#include "tests/sim/machine/disk.h"
#include "tests/sim/world.h"

enum {
    NOBODY = -1
};

struct episode {
    struct world *world;
    struct sim *sim;
    unsigned ram_lost;  /* a bit for each node */
    unsigned disturbed; /* and for each that may have lost its links */
    int disk_victim;    /* whose log was removed or damaged */
    int target;         /* the node that the next fault should hit */
    bool is_damaged;
    bool has_new_volume; /* the last, which each node learns of with its next reload or start */
    bool backing_failed, log_failed;
    uint64_t fault_count;
    uint64_t failure_counts[WORLD_VOLUMES_MAX];    /* of the nodes and links that each needs */
    struct sim_disk *impostors[WORLD_VOLUMES_MAX]; /* at the path of a store that is away */
};

static inline size_t episode_node_count(const struct episode *episode)
{
    return conf_node_count(&episode->world->conf);
}

/* A bit for each volume that may need one of these nodes. Any client may hold a lease or a copy. */
uint32_t episode_volumes_at(const struct episode *episode, unsigned nodes);

/* These volumes may wait. */
void episode_note_delay(struct episode *episode, uint32_t volumes);

/* They may also lose sessions, keepers or owners. `nodes` has a bit for each node that may have
 * lost its links to the other holders. */
void episode_note_failure(struct episode *episode, uint32_t volumes, unsigned nodes);

/* The same for all that needs one node. */
void episode_note_node_failure(struct episode *episode, size_t node);

void episode_crash(struct episode *episode, size_t node, bool cuts_power);

/* A bit for each volume of whose data the removed or damaged log may have had the only copy. Even
 * then, nothing may be lost until the operator gives it up. */
uint32_t episode_may_block(const struct episode *episode);
