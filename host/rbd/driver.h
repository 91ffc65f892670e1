/* Implements base/io/ceph_driver.h with librbd. */
#pragma once

#include "base/io/ceph_driver.h"

/* The driver lives as long as `io`. Returns NULL in a build without librbd. */
#if HAVE_LIBRBD
struct ceph_driver *ceph_driver_create(struct io *io);
#else
static inline struct ceph_driver *ceph_driver_create(struct io *io)
{
    (void)io;
    return NULL;
}
#endif
