/*
 * Uses an RBD image as the backing store. It accepts ops only while it is *attached*, which is
 * while the server holds the image's lock.
 *
 * librbd never times out or cancels an op. So a detach fails the ops in flight, but leaves them
 * with librbd. They may still reach the image, so it is attached again only after they have ended.
 */
#pragma once

#include "base/io/ceph_driver.h"
#include "nbdsrv/store/backing.h"

struct rbd_backing {
    struct backing backing;
    /* Set by the user. Called when Ceph has refused an op because this client is fenced or has lost
     * the lock. It must call rbd_backing_detach(). */
    void (*fenced)(struct rbd_backing *rbd, int result);

    struct io *io;
    struct ceph_image *image;
    bool is_attached;
    struct pool tasks;
    struct list running; /* the oldest first */
    struct list refused;
    struct io_task refuse;
};

/* `rbd` must be zeroed. */
void rbd_backing_init(struct rbd_backing *rbd, struct io *io, struct ceph_image *image);

/* The user sets `backing.size`. */
void rbd_backing_attach(struct rbd_backing *rbd);

/* Fails the ops in flight, and all that follow. */
void rbd_backing_detach(struct rbd_backing *rbd);

/* Whether librbd has no op. */
bool rbd_backing_is_idle(const struct rbd_backing *rbd);

/* How long the oldest op with librbd has waited; 0 if there is none. */
uint64_t rbd_backing_wait_ms(const struct rbd_backing *rbd);
