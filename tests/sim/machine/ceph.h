/*
 * A simulated Ceph behind base/io/ceph_driver.h. A job is several calls, as it is with librbd, and
 * anything may happen between them. A call that has left its host lands whenever Ceph gets to it,
 * even if its sender is paused or dead by then: only the blocklist stops it.
 */
#pragma once

#include "base/io/ceph_driver.h"
#include "tests/sim/machine/disk.h"

enum {
    SIM_IMAGES_MAX = 8,
    SIM_CEPH_HOSTS_MAX = 10,
};

struct sim_image {
    struct sim_disk *disk; /* whose path is the image's `backing`; it sets delays and failures */
    bool is_away;          /* calls wait, as when its OSDs are down */
    bool has_hung_data;    /* only ops wait, as when the record's OSD is not among those */
    uint64_t job_delay_us; /* further, for each way of each call of a job */

    struct sim_ceph_client *locker;
    uint64_t token_holder;
    uint8_t heartbeat[CEPH_HEARTBEAT_BYTES];
    uint8_t *state;
    size_t state_length;
};

struct sim_ceph_host {
    struct ceph_driver driver;
    struct sim_ceph *ceph;
    struct sim_host *host;
    bool is_cut_off; /* its calls and their answers wait */
};

struct sim_ceph {
    struct sim *sim;
    struct sim_image images[SIM_IMAGES_MAX];
    size_t image_count;
    struct sim_ceph_host hosts[SIM_CEPH_HOSTS_MAX];
    uint64_t client_count;
    uint64_t fenced_count; /* changes to data or to a record that were refused */
    struct list clients, calls;
};

void sim_ceph_init(struct sim_ceph *ceph, struct sim *sim);
void sim_ceph_free(struct sim_ceph *ceph);

/* The disk's path is "rbd:POOL/IMAGE". */
void sim_ceph_add_image(struct sim_ceph *ceph, struct sim_disk *disk);

struct ceph_driver *sim_ceph_driver(struct sim_ceph *ceph, struct sim_host *host);

/* The host of the client that has the lock, or NULL. */
struct sim_host *sim_ceph_locker(const struct sim_image *image);

/* As `ceph osd blocklist add`, for all the host's present clients. */
void sim_ceph_blocklist(struct sim_ceph *ceph, const struct sim_host *host);

/* Ends all absences and cuts. */
void sim_ceph_heal(struct sim_ceph *ceph);
