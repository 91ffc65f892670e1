/*
 * Simulates a Ceph cluster behind base/io/ceph_driver.h. As with librbd, a job consists of several
 * calls, and anything may happen between them. A call that has left its host takes effect whenever
 * Ceph processes it, even if the sender is paused or dead by then. Only the blocklist stops it.
 */
#pragma once

#include "base/io/ceph_driver.h"
#include "tests/sim/machine/disk.h"

enum {
    SIM_IMAGES_MAX = 8,
    SIM_MAP_BLOCKS_MAX = 8,
    SIM_CEPH_HOSTS_MAX = 10,
};

struct sim_image {
    /* Its path is the volume's `backing`. Its settings determine the delays and failures of ops. */
    struct sim_disk *disk;
    bool is_away;          /* all calls wait, as when the image's OSDs are down */
    bool has_hung_data;    /* only data ops wait, as when the record's OSD is still up */
    uint64_t job_delay_us; /* extra delay in each direction, for each call of a job */

    struct sim_ceph_client *locker;
    uint64_t token_holder;
    uint8_t heartbeat[CEPH_HEARTBEAT_BYTES];
    uint8_t *state;
    size_t state_length;
    uint8_t *map_blocks[SIM_MAP_BLOCKS_MAX]; /* NULL for one that has not been written */
};

struct sim_ceph_host {
    struct ceph_driver driver;
    struct sim_ceph *ceph;
    struct sim_host *host;
    bool is_cut_off; /* the host's calls and their replies wait */
};

struct sim_ceph {
    struct sim *sim;
    struct sim_image images[SIM_IMAGES_MAX];
    size_t image_count;
    struct sim_ceph_host hosts[SIM_CEPH_HOSTS_MAX];
    uint64_t client_count;
    uint64_t fenced_count; /* changes to data or to a record that the blocklist refused */
    struct list clients, calls;
};

void sim_ceph_init(struct sim_ceph *ceph, struct sim *sim);
void sim_ceph_free(struct sim_ceph *ceph);

/* The disk's path is "rbd:POOL/IMAGE". */
void sim_ceph_add_image(struct sim_ceph *ceph, struct sim_disk *disk);

struct ceph_driver *sim_ceph_driver(struct sim_ceph *ceph, struct sim_host *host);

/* Returns the host of the client that holds the image's lock, or NULL. */
struct sim_host *sim_ceph_locker(const struct sim_image *image);

/* Like `ceph osd blocklist add` for all of the host's current clients. */
void sim_ceph_blocklist(struct sim_ceph *ceph, const struct sim_host *host);

/* Makes all images available, and reconnects all hosts. */
void sim_ceph_heal(struct sim_ceph *ceph);
