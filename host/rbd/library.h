/*
 * Loads librbd and librados when the first image is opened. They depend on about thirty other
 * libraries, which a server without Ceph should neither need nor map.
 */
#pragma once

#include "base/error_text.h"

#include <rbd/librbd.h>

/* clang-format off */
#define LIBRARY_CALLS(CALL)                                                                        \
    CALL(rados_create) CALL(rados_conf_read_file) CALL(rados_conf_parse_env) CALL(rados_conf_set)  \
    CALL(rados_connect) CALL(rados_shutdown) CALL(rados_ioctx_create) CALL(rados_ioctx_destroy)    \
    CALL(rados_ioctx_set_namespace) CALL(rados_getxattr) CALL(rados_setxattr) CALL(rados_read)     \
    CALL(rados_mon_command) CALL(rados_wait_for_latest_osdmap) CALL(rados_get_instance_id)         \
    CALL(rados_create_write_op) CALL(rados_release_write_op) CALL(rados_write_op_cmpxattr)         \
    CALL(rados_write_op_setxattr) CALL(rados_write_op_write_full) CALL(rados_write_op_operate)     \
    CALL(rbd_create) CALL(rbd_open) CALL(rbd_open_read_only) CALL(rbd_close) CALL(rbd_get_id)      \
    CALL(rbd_get_size) CALL(rbd_get_features) CALL(rbd_get_overlap) CALL(rbd_config_image_list)    \
    CALL(rbd_config_image_list_cleanup) CALL(rbd_lock_acquire) CALL(rbd_lock_break)                \
    CALL(rbd_lock_get_owners) CALL(rbd_lock_get_owners_cleanup) CALL(rbd_is_exclusive_lock_owner)  \
    CALL(rbd_watchers_list) CALL(rbd_watchers_list_cleanup) CALL(rbd_diff_iterate2)                \
    CALL(rbd_aio_create_completion) CALL(rbd_aio_get_return_value) CALL(rbd_aio_release)           \
    CALL(rbd_aio_read) CALL(rbd_aio_write) CALL(rbd_aio_write_zeroes) CALL(rbd_aio_flush)    \
    CALL(rados_set_pool_full_try) CALL(rados_write_op_write)
/* clang-format on */

struct library {
/* NOLINTNEXTLINE(bugprone-macro-parentheses): it is a declarator */
#define DECLARE(name) __typeof__(name) *name;
    LIBRARY_CALLS(DECLARE)
#undef DECLARE
};

/* The libraries are never unloaded. */
bool library_load(struct library *library, struct failure *failure);
