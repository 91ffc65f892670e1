/*
 * The seam to Ceph, which host/ceph.c and the simulator each implement. An *image* here is one
 * connection to one RBD image, as a Ceph client of its own: the blocklist fences whole clients.
 *
 * Beside each image lies its *record*: the authority's state, the client that has last claimed it,
 * and that client's *pulse*. A write to the record is atomic, and fails unless its client has the
 * claim. The claim passes on only after its client has withdrawn it or is blocklisted, so no write
 * of that client can land later. No callback runs inside the call that asked for it.
 */
#pragma once

#include "base/failure.h"
#include "base/op.h"

enum {
    CEPH_NAME_BYTES = 256,
    CEPH_HEARTBEAT_BYTES = 3 * 8 + NAME_BYTES,
};

struct ceph_name {
    char pool[CEPH_NAME_BYTES], space[CEPH_NAME_BYTES], image[CEPH_NAME_BYTES];
};

enum ceph_action {
    /* As a new client. Sets `image_id` and `size`. -EAGAIN: Ceph cannot be reached. */
    CEPH_OPEN,
    CEPH_LOOK,      /* sets `view` and `size` */
    CEPH_BREAK,     /* blocklists `sight.locker`, and takes the exclusive lock from it */
    CEPH_LOCK,      /* takes the lock, and then the claim; sets `client` */
    CEPH_LOAD,      /* sets `sight.pulse`, and reads the state, which is empty if there is none */
    CEPH_HEARTBEAT, /* if it still has the lock, writes `sight.pulse`; sets `size` */
    CEPH_SAVE,      /* writes the state */
    CEPH_CLOSE,     /* with no op in flight; gives the lock and the claim up, if it can */
};

struct ceph_lock_view {
    uint64_t locker;        /* a client; 0 for none */
    bool locker_is_foreign; /* no server, and Ceph has heard from it in the last half minute */
    uint8_t heartbeat[CEPH_HEARTBEAT_BYTES]; /* zeros if there is none */
};

/* It belongs to the driver from `run` until `done`, which may take as long as Ceph is away. */
struct ceph_job {
    void (*done)(struct ceph_job *job, int result); /* negative: an errno, with `failure` */
    enum ceph_action action;
    uint64_t create_bytes; /* for an image that is missing; with 0, that is an error */
    uint64_t client, image_id, size;
    struct ceph_lock_view view;
    uint8_t *state;
    size_t state_length, state_capacity;
    struct failure failure;
};

struct ceph_request {
    void (*done)(struct ceph_request *request, int result);
    /* With a page for each block. The user may take it back before `done`, by setting this to NULL.
     * A write may land all the same. */
    struct op *op;
};

struct ceph_image {
    void (*run)(struct ceph_image *image, struct ceph_job *job); /* one at a time */
    /* Between an OPEN and a CLOSE. A write that has succeeded is durable. */
    void (*submit)(struct ceph_image *image, struct ceph_request *request);
};

struct ceph_options {
    struct ceph_name name;
    const char *conf_path, *user; /* empty for Ceph's defaults */
    bool read_only;
};

struct ceph_driver {
    /* It is not open yet, and lasts as long as the io. The strings must too. */
    struct ceph_image *(*create)(struct ceph_driver *driver, const struct ceph_options *options);
};
