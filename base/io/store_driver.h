/*
 * The interface through which a daemon opens and identifies a backing store outside Ceph, a change
 * map or a disk cache. Any of these calls can hang on unhealthy storage, so they run outside the
 * event loop. host/store/worker.c and the simulator each implement it.
 */
#pragma once

#include "base/io/io.h"

enum {
    STORE_SERIAL_BYTES = 256
};

/* These numbers are in the server's state. */
enum store_type {
    STORE_UNKNOWN = 0,
    STORE_FILE = 1,
    STORE_DEVICE = 2,
    STORE_NBD = 3,
    STORE_CEPH = 4,
};

/* Identifies a store across reboots. Device numbers cannot, because they may change. */
struct store_identity {
    enum store_type type;
    uint64_t inode, birth_ns;        /* of a file; `birth_ns` is 0 if it is unknown */
    char serial[STORE_SERIAL_BYTES]; /* a device's WWID or the like; empty if it has none */
};

/* The mark that Defer keeps in a backing file's extended attribute. All zeros if there is none. */
struct store_mark {
    uint64_t cluster_id, volume_id;
    uint64_t last_id;      /* the id counter's value when the volume's streams last changed */
    uint64_t map_sequence; /* a change map with a lower sequence number is an old copy */
};

struct store_facts {
    struct store_identity identity;
    struct store_mark mark;
    uint64_t size;
    /* A file's ctime, if the job `wants_change_time`. It is 0 if it could not show a change. */
    uint64_t change_time_ns;
    /* These two are set only for a file that was just opened. */
    bool is_blank;      /* it has no mark, and nothing but zeros was found in it */
    const char *format; /* such as "qcow2", if it does not look like a raw image; else NULL */
};

enum store_action {
    /* Sets `facts` for the store at `path`. Unless `handle` is already open on that store, also
     * opens and locks it, and sets `is_new` and `disk`. -EBUSY: the store is locked. */
    STORE_INSPECT,
    /* Writes `facts.mark` to `handle`. A mark with a new volume id is durable on completion. */
    STORE_MARK,
    /* Starts connecting `nbd` to the URI in `path`, which includes looking up its host. The driver
     * closes `nbd` if the io ends first. */
    STORE_CONNECT,
    /* Sets `signature`. If there is none, sets `facts.is_blank` by reading up to the first byte
     * that is not zero, within `disk.size`. */
    STORE_EXAMINE,
    /* Restricts a file to its owner, and empties it to a sparse file of `create_bytes`. */
    STORE_EMPTY,
};

/* The job and its path belong to the driver from `submit` until `done`. */
struct store_job {
    void (*done)(struct store_job *job, int result); /* negative: an errno, with `failure` */
    enum store_action action;
    const char *path;
    unsigned flags;         /* enum io_open_flags */
    uint64_t create_bytes;  /* with IO_OPEN_CREATE */
    int handle;             /* -1 for none */
    bool wants_change_time; /* asking for it makes NFS write the file's dirty pages back */
    /* If STORE_INSPECT opens the store, it writes its pages back and drops them from the page
     * cache. That also drops the writes that a failed flush has left there as clean pages. */
    bool drops_page_cache;
    struct nbd_handle *nbd;

    bool is_new;
    struct io_disk disk;
    struct store_facts facts;
    char signature[NAME_BYTES]; /* of a file system, a partition table or the like; or empty */
    struct failure failure;
    struct list link; /* private to the driver */
};

struct store_driver {
    /* A hung job does not delay other jobs for long. */
    void (*submit)(struct store_driver *driver, struct store_job *job);
    /* Blocks, and returns the result in place of calling `done`. */
    int (*call)(struct store_driver *driver, struct store_job *job);
};

/* Its arguments are the volume, the path, the format, and the format again. */
#define STORE_FORMAT_WARNING                                                                       \
    "volume %s: %s looks like a %s image, but Defer serves a file's raw bytes; export it with "    \
    "`qemu-nbd -t -f %s -k SOCKET FILE`, and set backing = \"nbd+unix:///?socket=SOCKET\""
