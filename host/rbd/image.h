/* Defines the state of one Ceph image. Only the files in this folder use it. */
#pragma once

#include "base/io/ceph_driver.h"
#include "base/io/worker.h"
#include "host/rbd/library.h"

enum {
    CLIENT_BYTES = 256
};

struct rbd_image {
    struct ceph_image image;
    struct io *io;
    struct ceph_options options;
    struct io_task release, refusal;
    struct mailbox mailbox;
    /* Block status has its own thread, so that it never delays a heartbeat. */
    struct worker jobs, probes;
    struct work_item item;
    struct ceph_job *job; /* NULL between jobs */
    int result;

    /* Only OPEN and CLOSE change these, and no op is in flight then. */
    struct library call;
    rados_t cluster; /* NULL while it is closed */
    rados_ioctx_t pool;
    rbd_image_t handle;

    /* Only jobs use these. */
    char record[96]; /* the object's name */
    char own_address[CLIENT_BYTES], seen_address[CLIENT_BYTES], fenced_address[CLIENT_BYTES];
};

/* These block. Those with a result return 0, or a negative errno and set the job's `failure`. */
int image_open(struct rbd_image *image, struct ceph_job *job); /* in open.c */
void image_close(struct rbd_image *image);
int image_run_record_job(struct rbd_image *image, struct ceph_job *job); /* in record.c */
void image_withdraw_fencing_token(struct rbd_image *image);

/* In ops.c. */
void image_submit(struct ceph_image *base, struct ceph_request *request);

/* Returns the text's FNV-1a hash, but never 0. */
static inline uint64_t image_digest(const char *text)
{
    uint64_t digest = 0xcbf29ce484222325;

    for (; *text; text++)
        digest = (digest ^ (uint8_t)*text) * 0x100000001b3;
    return max_u64(digest, 1);
}
