/* base/io/ceph_driver.h on librbd. */
#pragma once

#include "base/io/ceph_driver.h"

/* It lasts as long as the io. NULL in a build without librbd. */
#if HAVE_LIBRBD
struct ceph_driver *ceph_driver_create(struct io *io);
#else
static inline struct ceph_driver *ceph_driver_create(struct io *io)
{
    (void)io;
    return NULL;
}
#endif
