/*
 * Opens the cache disk in the background. It formats a disk that is blank, or that has a cache of
 * another version, node or size. It never writes to one that has other data. After a failure it
 * keeps trying, so a disk that is put in place later needs no restart.
 */
#pragma once

#include "base/io/store_driver.h"
#include "client/cache/disk/device.h"
#include "client/cache/disk/format.h"
#include "conf/conf.h"

enum opener_state {
    OPENER_RESTING, /* it is done, or waits to try again */
    OPENER_OPENING,
    OPENER_READING,   /* the headers */
    OPENER_EXAMINING, /* whether the disk has other data */
    OPENER_EMPTYING,  /* a file */
    OPENER_WRITING,   /* new headers */
    OPENER_SYNCING,
};

struct cache_opener {
    /* Set by the user. Called when the device is open, with `layout` and `header` set. */
    void (*done)(struct cache_opener *opener);

    enum opener_state state;
    struct cache_layout layout;
    struct cache_header header;

    const struct conf_node *node;
    struct store_driver *driver;
    struct cache_device *device;
    uint64_t bytes_max; /* the tables in RAM have the size of the first layout */
    const char
        *mismatch; /* why the cache on the disk cannot be used; NULL if it can, or has none */
    bool has_cache;
    uint8_t *buffer;
    struct store_job job;
    struct cache_call call;
    struct io_timer retry, watchdog;
};

/* `buffer` has CACHE_SEGMENT_BYTES, and is used only until `done`. */
void cache_opener_init(struct cache_opener *opener, const struct conf_node *node,
                       struct store_driver *driver, struct cache_device *device, uint8_t *buffer);

/* Closes the device first, which must be idle. */
void cache_opener_start(struct cache_opener *opener);
