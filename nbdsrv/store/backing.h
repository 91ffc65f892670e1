/* A backing store: carries ops out in any order. nbdsrv/store/store.h adds order and durability. */
#pragma once

#include "base/io/store_driver.h"
#include "base/op.h"
#include "conf/conf.h"

enum {
    BACKING_OPS_MAX = 64,
    BACKING_WIDTH = 16, /* the threads that a typical NBD server has for a connection */
};

enum backing_connection {
    BACKING_CONNECTED,
    BACKING_CONNECTING, /* for the first time */
    BACKING_AWAY,
    BACKING_MISMATCHED, /* what answers there does not fit the volume */
};

struct backing {
    uint64_t size;
    size_t width;       /* how many ops it is taken to work on at once, which may change */
    uint64_t alignment; /* ops that share a unit of this size must not run at the same time */
    bool is_durable;    /* a write that has ended needs no flush */
    enum backing_connection connection;
    char cause[320];       /* why it is away or mismatched */
    uint64_t refused_size; /* of a store that is mismatched in nothing but that; else 0 */
    uint64_t advanced_ms;  /* when an op that takes several steps last finished one */

    /* The op, with a page for each block, is borrowed until `ended`, which never runs inside this
     * call. OP_DURABLE is ignored, and flushes come one at a time. -ENOTCONN means that it may be
     * tried again. */
    void (*submit)(struct backing *backing, struct op *op, void *context);
    /* These two are only for a server's own volumes.
     * With no op in flight and no write unflushed. `size` may rise, now or later, with `grown`. */
    void (*measure)(struct backing *backing);
    void (*close)(struct backing *backing); /* with no op in flight, or as the io ends */

    /* The user's. */
    bool may_block; /* the process serves nothing else, so a quick call need not leave its loop */
    bool has_other_volumes; /* other volumes, which a hang of this store must not hold up */
    void (*ended)(void *context, int result);
    void (*reset)(void *user); /* writes that were not flushed may be gone */
    void (*grown)(void *user);
    void (*measure_again)(void *user); /* asks for another call of `measure` */
    void *user;
};

/* How much of a width background work may take, so that a read finds the store free. */
#define BACKING_BACKGROUND_SHARE(width) ((width) / 4 * 3)

/* It takes no op until it has a disk. */
struct backing *backing_file_create(struct io *io);

/* With no op in flight. It takes the handle over, and closes any that it had. */
void backing_file_use(struct backing *backing, const struct io_disk *disk);

/* It has been seen to have this size. */
void backing_file_grow(struct backing *backing, uint64_t size);

/* Blocks, for a few seconds at most, and returns NULL on failure. */
struct backing *backing_open_nbd(struct io *io, struct store_driver *driver,
                                 const struct conf_volume *volume, struct failure *failure);

/* Connects in the background to a store that has had this size, or with 0 to a new one. `alignment`
 * is 0 until then. */
struct backing *backing_start_nbd(struct io *io, struct store_driver *driver,
                                  const struct conf_volume *volume, uint64_t size, bool may_grow);
