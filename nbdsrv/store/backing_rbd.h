/*
 * An RBD image as the backing store. It takes ops only while it is *attached*, which is while the
 * server has the image's lock.
 *
 * librbd waits for ever and cancels nothing. So the ops that it has at a detach are failed, and
 * left with it. They may yet land, so the image is attached again only once they have ended.
 */
#pragma once

#include "base/io/ceph_driver.h"
#include "nbdsrv/store/backing.h"

struct rbd_backing {
    struct backing backing;
    /* The user's: Ceph has refused an op, because this client is fenced or has lost the lock. It
     * must detach. */
    void (*fenced)(struct rbd_backing *rbd, int result);

    struct io *io;
    struct ceph_image *image;
    bool is_attached;
    struct pool tasks;
    struct list running; /* the oldest first */
    struct list refused;
    struct io_task refuse;
};

/* Needs a zeroed one. */
void rbd_backing_init(struct rbd_backing *rbd, struct io *io, struct ceph_image *image);

/* The user sets `backing.size`. */
void rbd_backing_attach(struct rbd_backing *rbd);

/* Fails the ops in flight, and all that follow. */
void rbd_backing_detach(struct rbd_backing *rbd);

/* Whether librbd has no op. */
bool rbd_backing_is_idle(const struct rbd_backing *rbd);

/* How long the oldest op with librbd has waited; 0 if there is none. */
uint64_t rbd_backing_wait_ms(const struct rbd_backing *rbd);
