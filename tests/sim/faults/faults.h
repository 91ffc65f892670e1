/* Injects the faults of a random run, and heals them. */
#pragma once

#include "tests/sim/faults/episode.h"

/* Picks the episode's next fault at random, and injects it. */
void faults_inject(struct episode *episode);

/* Gives a volume new limits, and has most of the nodes reload. That excuses nothing. */
void faults_change_limits(struct episode *episode);

/* Ends all faults, and starts every node that is down. */
void faults_heal(struct episode *episode);

/* The rest is for the files that implement the faults. faults_any_node() returns the episode's
 * target if it has one. */
size_t faults_any_node(struct episode *episode);
size_t faults_any_server(struct episode *episode);
void faults_toggle_pause(struct episode *episode, size_t node);

/* In net_faults.c. */
void fault_partition(struct episode *episode);
void fault_congestion(struct episode *episode);
void fault_late_return(struct episode *episode);
void fault_spreading_partition(struct episode *episode);
void fault_reset_link(struct episode *episode);
void fault_reset_users(struct episode *episode);
void fault_heal_network(struct episode *episode);

/* In disk_faults.c. */
void fault_log_fails(struct episode *episode);
void fault_log_stalls(struct episode *episode);
void fault_state_fails(struct episode *episode);
void fault_state_stalls(struct episode *episode);
void fault_store_fails(struct episode *episode);
void fault_store_stalls(struct episode *episode);
void faults_make_fail(struct sim *sim, struct sim_disk *disk);
void faults_make_stall(struct sim *sim, struct sim_disk *disk); /* it gets slow, or hangs */
void faults_slow_state(struct episode *episode, size_t server, uint64_t stall_us);

/* These two destroy a replica permanently. An episode may have only one of them, as its first
 * fault. */
void fault_lose_host(struct episode *episode);
void fault_damage_log(struct episode *episode);

/* This must be the episode's only fault. It needs a long `io_timeout`. */
void fault_slow_saves(struct episode *episode);

/* In ceph_faults.c. Injects a random Ceph fault. */
void fault_of_ceph(struct episode *episode);

/* In cache_faults.c. The first injects a random fault of a disk cache or a change map. The second
 * takes the copies that such a fault may put back later. */
void fault_of_caches(struct episode *episode);
void faults_copy_caches(struct episode *episode);

/* In writer_faults.c. For a world whose first volume has one writer. */
void fault_of_writers(struct episode *episode);
