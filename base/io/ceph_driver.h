/*
 * The interface to Ceph, which host/rbd/ and the simulator each implement. An *image* here is one
 * connection to one RBD image. Each is a separate Ceph client, because the blocklist fences whole
 * clients.
 *
 * A *record* is stored beside each image. It holds the coordinator's state, a fencing token that
 * names a Ceph client, and that client's heartbeat. A write to the record is atomic, and fails
 * unless the writer holds the token. The token passes to another client only after its holder has
 * given it up or is blocklisted, so no write from the old holder can land later.
 *
 * A second object holds the volume's change map. Only the token's holder writes it.
 *
 * No callback runs inside the call that asked for it.
 */
#pragma once

#include "base/block_list.h"
#include "base/block_op.h"
#include "base/error_text.h"

enum {
    CEPH_NAME_BYTES = 256,
    CEPH_HEARTBEAT_BYTES = 3 * 8 + NAME_BYTES,
};

struct ceph_name {
    char pool[CEPH_NAME_BYTES], space[CEPH_NAME_BYTES], image[CEPH_NAME_BYTES];
};

enum ceph_action {
    /* Connects as a new client. Sets `image_id` and `size`. -EAGAIN: Ceph cannot be reached. */
    CEPH_OPEN,
    CEPH_INSPECT,   /* sets `view` and `size` */
    CEPH_BREAK,     /* blocklists `view.locker`, and takes the exclusive lock from it */
    CEPH_LOCK,      /* takes the lock, and then the fencing token; sets `client` */
    CEPH_LOAD,      /* sets `view.heartbeat`, and reads the state (empty if there is none) */
    CEPH_HEARTBEAT, /* writes `view.heartbeat` if it still has the lock; sets `size` */
    CEPH_SAVE,      /* writes the state */
    CEPH_READ_MAP,  /* reads `map_blocks` of the change map; one that does not exist reads as zeros
                     */
    CEPH_WRITE_MAP, /* writes them, atomically */
    CEPH_CLOSE,     /* no op may be in flight; tries to give up the lock and the token */
};

struct ceph_lock_view {
    uint64_t locker;        /* the Ceph client that has the lock; 0 for none */
    bool locker_is_foreign; /* it is not a Defer server, and Ceph heard from it in the last 30 s */
    uint8_t heartbeat[CEPH_HEARTBEAT_BYTES]; /* zeros if there is none */
};

/* The job belongs to the driver from `run` until `done`. That can last as long as Ceph is
 * unreachable. */
struct ceph_job {
    void (*done)(struct ceph_job *job, int result); /* negative: an errno, with `failure` */
    enum ceph_action action;
    uint64_t create_bytes; /* the size for creating a missing image; with 0, that is an error */
    uint64_t client, image_id, size;
    struct ceph_lock_view view;
    uint8_t *state;
    size_t state_length, state_capacity;
    const struct block_list *map_blocks;
    struct failure failure;
};

struct ceph_request {
    void (*done)(struct ceph_request *request, int result);
    /* The op must have a page for each block. The user may withdraw it before `done` by setting
     * this field to NULL. A withdrawn write may still land. */
    struct op *op;
};

struct ceph_image {
    void (*run)(struct ceph_image *image, struct ceph_job *job); /* one at a time */
    /* Only between CEPH_OPEN and CEPH_CLOSE. A write that has succeeded is durable. */
    void (*submit)(struct ceph_image *image, struct ceph_request *request);
};

struct ceph_options {
    struct ceph_name name;
    const char *conf_path, *user; /* empty for Ceph's defaults */
    bool read_only;
};

struct ceph_driver {
    /* The new image is not open yet. It lives as long as the io, and so must the strings in
     * `options`. */
    struct ceph_image *(*create)(struct ceph_driver *driver, const struct ceph_options *options);
};
