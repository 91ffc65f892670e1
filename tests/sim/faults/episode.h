/* Tracks the faults of one episode of a random run, and what the guarantees allow after them. What
 * is allowed follows from the faults alone, never from what the daemons report. */
#pragma once

#include "tests/sim/machine/disk.h"
#include "tests/sim/world.h"

enum {
    NOBODY = -1
};

struct episode {
    struct world *world;
    struct sim *sim;
    unsigned ram_lost;  /* bit mask of the nodes that have lost their RAM */
    unsigned disturbed; /* bit mask of the nodes that may have lost their links */
    int disk_victim;    /* the node whose log was removed or damaged */
    int target;         /* the node that the next fault should hit */
    bool is_damaged;
    bool has_new_volume; /* the last one; nodes learn of it when they reload or start */
    bool backing_failed, log_failed;
    uint64_t fault_count;
    uint64_t failure_counts[WORLD_VOLUMES_MAX];    /* failures of nodes and links that each needs */
    struct sim_disk *impostors[WORLD_VOLUMES_MAX]; /* replaces a store that was moved away */
};

static inline size_t episode_node_count(const struct episode *episode)
{
    return conf_node_count(&episode->world->conf);
}

/* Returns a bit mask of the volumes that may need one of `nodes`. Every volume may need any client,
 * because any client may hold a lease or a replica. */
uint32_t episode_volumes_at(const struct episode *episode, unsigned nodes);

/* Allows requests to these volumes to wait. */
void episode_note_delay(struct episode *episode, uint32_t volumes);

/* Like episode_note_delay(), but the volumes may also lose sessions, keepers or primaries. `nodes`
 * is a bit mask of the nodes that may have lost their links to the other replica nodes. */
void episode_note_failure(struct episode *episode, uint32_t volumes, unsigned nodes);

/* Calls episode_note_failure() for all volumes that need this node. */
void episode_note_node_failure(struct episode *episode, size_t node);

/* For a node that has stopped or crashed. episode_crash() calls it. */
void episode_note_exit(struct episode *episode, size_t node, bool cuts_power);

void episode_crash(struct episode *episode, size_t node, bool cuts_power);

/* Returns a bit mask of the volumes that may be blocked, because the removed or damaged log may
 * have held the only replica of their data. Even then, no data may be lost until the operator
 * discards it. */
uint32_t episode_may_block(const struct episode *episode);
