/* The faults that a random run piles up. */
#pragma once

#include "tests/sim/faults/episode.h"

/* Draws the episode's next fault, and causes it. */
void faults_inject(struct episode *episode);

/* Ends them all, and starts every node that is down. */
void faults_heal(struct episode *episode);

/* The rest is for the files that have the faults. The first gives the episode's target, if any. */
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
void faults_slow_state(struct episode *episode, size_t server, uint64_t stall_us);

/* These two take a copy for good. Only one may come, and first. */
void fault_lose_host(struct episode *episode);
void fault_damage_log(struct episode *episode);

/* This comes alone, and needs a long `io_timeout`. */
void fault_slow_saves(struct episode *episode);

/* In ceph_faults.c. Draws one. */
void fault_of_ceph(struct episode *episode);
