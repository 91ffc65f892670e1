/* The interface to a backing store, which runs ops in any order. nbdsrv/store/store.h adds ordering
 * and durability. */
#pragma once

#include "base/block_op.h"
#include "base/io/store_driver.h"
#include "conf/conf.h"

enum {
    BACKING_OPS_MAX = 64,
    BACKING_WIDTH = 16, /* the threads that a typical NBD server has for a connection */
};

enum backing_connection {
    BACKING_CONNECTED,
    BACKING_CONNECTING, /* for the first time */
    BACKING_AWAY,
    BACKING_MISMATCHED, /* the store at that address does not match the volume */
};

struct backing {
    uint64_t size;
    size_t width;       /* how many ops it is assumed to work on at once; may change */
    uint64_t alignment; /* ops that share a unit of this size must not run at the same time */
    bool is_durable;    /* a write that has ended needs no flush */
    enum backing_connection connection;
    char cause[320];       /* why it is away or mismatched */
    uint64_t refused_size; /* the store's size, if only that is mismatched; else 0 */
    uint64_t advanced_ms;  /* when an op that takes several steps last finished one */

    /*
     * The op needs a page for each block. It is borrowed until `ended`, which never runs inside
     * this call. OP_DURABLE is ignored. Submit one flush at a time. An op that ends with -ENOTCONN
     * may be retried.
     */
    void (*submit)(struct backing *backing, struct op *op, void *context);
    /* `measure` and `close` are only for the local coordinator's volumes. Call `measure` with no op
     * in flight and no write unflushed. If `size` rises, now or later, `grown` is called. */
    void (*measure)(struct backing *backing);
    void (*close)(struct backing *backing); /* with no op in flight, or as the io ends */

    /* Set by the user. */
    bool may_block; /* the process serves nothing else, so a quick call may block the event loop */
    bool has_other_volumes; /* if so, a hang of this store must not delay them */
    void (*ended)(void *context, int result);
    void (*reset)(void *user); /* unflushed writes may have been lost */
    void (*grown)(void *user);
    void (*measure_again)(void *user); /* asks for another call of `measure` */
    void *user;
};

/* How much of a width background work may take, so that a read finds the store free. */
#define BACKING_BACKGROUND_SHARE(width) ((width) / 4 * 3)

/* The backing accepts no op before backing_file_use(). */
struct backing *backing_file_create(struct io *io);

/* Takes ownership of the disk's handle, and closes any previous one. No op may be in flight. */
void backing_file_use(struct backing *backing, const struct io_disk *disk);

/* Raises the backing's size to `size`, which the caller has measured. */
void backing_file_grow(struct backing *backing, uint64_t size);

/* Blocks, for a few seconds at most, and returns NULL on failure. */
struct backing *backing_open_nbd(struct io *io, struct store_driver *driver,
                                 const struct conf_volume *volume, struct failure *failure);

/* Connects in the background. `size` is the store's last known size, or 0 for a new store.
 * `alignment` is 0 until it has connected. */
struct backing *backing_start_nbd(struct io *io, struct store_driver *driver,
                                  const struct conf_volume *volume, uint64_t size, bool may_grow);
