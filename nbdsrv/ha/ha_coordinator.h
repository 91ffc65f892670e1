/* Runs the coordinator of a volume on Ceph while this server is its elected leader. */
#pragma once

#include "base/io/ceph_driver.h"
#include "nbdsrv/coordinator/coordinator.h"

struct ha_coordinator;

/*
 * The result lives as long as the io. If the volume `is_vital`, is new to the server, and proves
 * unusable at startup, it stops the io. Any other backing store would fail the server's start in
 * that case.
 */
struct ha_coordinator *ha_coordinator_start(struct server_context *context,
                                            const struct conf_volume *volume,
                                            struct ceph_driver *driver, bool is_vital);

const struct conf_volume *ha_coordinator_volume(const struct ha_coordinator *ha);

/* As coordinator_take_link(). */
void ha_coordinator_take_link(struct ha_coordinator *ha, struct link *link,
                              const struct hello *hello);

void ha_coordinator_report(struct ha_coordinator *ha, struct node_status *status);

/* As of the last heartbeat; 0 before the image has been opened. */
uint64_t ha_coordinator_image_size(const struct ha_coordinator *ha);

/* For a server that is stopping: gives the volume up. Returns whether that is done. */
bool ha_coordinator_release(struct ha_coordinator *ha);

/* Call this after a reload. */
void ha_coordinator_follow_conf(struct ha_coordinator *ha);
