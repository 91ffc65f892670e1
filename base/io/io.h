/*
 * The I/O interface, through which all logic reaches the clock, randomness, memory, sockets and
 * disks. base/io/uring.c and the simulator each implement it.
 *
 * One thread owns an `io`. One *turn* of its event loop delivers completions, fires timers, and
 * runs tasks until none is left. It then runs late tasks, which send what the turn produced. No
 * callback ever runs inside the call that asked for it.
 */
#pragma once

#include "base/io/address.h"
#include "base/list.h"

#include <bsd/sys/tree.h>
#include <sys/socket.h>
#include <sys/uio.h>

#define IO_NEVER UINT64_MAX

enum {
    IO_OWN_THREAD_REQUESTS_MAX = 64 /* in flight for one disk; see base/io/disk_threads.h */
};

struct io;

enum io_action {
    IO_ACCEPT,  /* result: the new handle */
    IO_CONNECT, /* to `address`, on a handle from io_socket() */
    IO_RECEIVE, /* result: the byte count, 0 at the end */
    IO_SEND,    /* result: the byte count, which may be short */
    IO_POLL,    /* polls any descriptor for the events in `length`; result: those now set */
    IO_READ,    /* disk transfers are never short, and their result is 0 */
    IO_WRITE,
    IO_SYNC,  /* covers the writes that completed before it was submitted */
    IO_PROBE, /* shortens `length` to one hole or one run of data; result: 1 for a hole */
    /* On a block device, the next three first drop the range's unsynced writes from the page cache,
     * even if they then fail. */
    IO_PUNCH,   /* zeros `length` bytes; a file frees their space, and a device may */
    IO_ZERO,    /* zeros `length` bytes and keeps their space */
    IO_DISCARD, /* lets a device free `length` bytes, which may then hold anything */
    /* Writes the range's dirty pages to the disk, so that those three cannot drop them. It makes
     * nothing durable. IO_SYNC still reports a write that fails here. */
    IO_WRITE_BACK,
};

struct io_connect_progress {
    size_t first, attempt_count; /* these refer to the address's list of endpoints */
    int error;                   /* of a step that could not be started */
    bool awaits_lookup, is_cancelled;
};

/* The request, its parts and their buffers belong to the io from submission until `done`. */
struct io_request {
    void (*done)(struct io_request *request, int result); /* negative: an errno */
    enum io_action action;
    int handle;
    struct iovec *parts; /* the io may change the parts and `offset` as it progresses */
    size_t part_count;
    uint64_t offset, length;
    const struct address *address;
    bool is_durable; /* a write that completes only once synced; it need not sync other writes */
    /* A read of whole blocks that bypasses the page cache, which keeps failed writes' data. */
    bool is_direct;
    bool may_block; /* a write or sync that may run on the loop's thread and block it */
    /*
     * Both keep a hung disk from stalling others. Set the first for a change to a regular file. Set
     * the second for any other call, which the kernel might otherwise start on the loop's thread.
     */
    bool needs_own_thread, needs_worker;

    union { /* private to the implementation */
        struct msghdr message;
        struct list link;
        struct io_connect_progress connect;
        int descriptor; /* or a negative errno */
    } scratch;
};

enum io_open_flags {
    /* Creates a missing file and its folders. The file is sparse, with size `create_bytes`. */
    IO_OPEN_CREATE = 1,
    IO_OPEN_DIRECT = 2,    /* bypass the page cache; all I/O must be in aligned blocks */
    IO_OPEN_READ_ONLY = 4, /* also shares the lock with other readers */
};

/* How a disk is expected to handle IO_PUNCH. Any disk may still refuse it. */
enum io_punch {
    IO_PUNCH_FREES,
    IO_PUNCH_MAY_ALLOCATE,
    IO_PUNCH_IS_REFUSED,
};

/* An open file or block device, locked against other processes. */
struct io_disk {
    int handle;
    uint64_t size;
    uint64_t lock_id; /* never 0; two processes that saw the same id cannot both be alive */
    enum io_punch punch;
    bool is_device;
    bool is_volatile; /* it is in RAM, as on tmpfs, so no sync makes it durable */
    bool is_fuse;     /* the kernel starts its reads on the loop's thread, and may block there */
};

enum diag_level {
    DIAG_INFO,
    DIAG_WARNING,
    DIAG_ERROR,
};

/* What an implementation provides. Logic calls the wrappers below. */
struct io_driver {
    uint64_t (*now_us)(struct io *io);
    uint64_t (*random)(struct io *io);
    void *(*reserve)(struct io *io, size_t bytes);
    void (*print)(struct io *io, enum diag_level level, const char *text);
    bool (*listen)(struct io *io, const struct address *address, int *handle,
                   struct failure *failure);
    int (*socket)(struct io *io, const struct address *address);
    bool (*open)(struct io *io, const char *path, unsigned flags, uint64_t create_bytes,
                 struct io_disk *disk, struct failure *failure);
    void (*close)(struct io *io, int handle);
    void (*close_store)(struct io *io, int handle);
    void (*submit)(struct io *io, struct io_request *request);
    void (*cancel)(struct io *io, struct io_request *request);
    int (*call)(struct io *io, struct io_request *request);
    bool (*has_hung_up)(struct io *io, int handle);
    bool (*identify)(struct io *io, const char *path, char type[NAME_BYTES]);
    uint64_t (*measure)(struct io *io, int handle);
    void (*make_private)(struct io *io, int handle);
};

/* Ready when zeroed, apart from `run`. A task that is scheduled twice runs once. */
struct io_task {
    void (*run)(struct io_task *task);
    struct list link;
};

/* Ready when zeroed, apart from `fire`. */
struct io_timer {
    void (*fire)(struct io_timer *timer);
    uint64_t due_ms, order; /* `order` is 0 while it is not set */
    RB_ENTRY(io_timer) node;
};

/* Only base/io/io.c and the implementations look inside. */
struct io {
    const struct io_driver *driver;
    struct list tasks, late_tasks, release_tasks, allocations, poisons;
    RB_HEAD(io_timers, io_timer) timers;
    uint64_t timer_order, recent_us;
    uint64_t boot_id; /* set by the driver; changes when the host reboots, and is never 0 */
    bool stopped;
    int exit_code;
};

/* This clock includes time spent suspended, and every call reads it again. Leases depend on
 * both. */
static inline uint64_t io_now_us(struct io *io)
{
    return io->recent_us = io->driver->now_us(io);
}

static inline uint64_t io_now_ms(struct io *io)
{
    return io_now_us(io) / 1000;
}

/* The last clock reading, which was taken in this turn. It costs nothing, and is good enough for
 * ages and timeouts, but never for leases. */
static inline uint64_t io_recent_us(const struct io *io)
{
    return io->recent_us;
}

static inline uint64_t io_recent_ms(const struct io *io)
{
    return io->recent_us / 1000;
}

/* Never 0, so 0 can stand for "none" wherever the result is an id. */
uint64_t io_random(struct io *io);

static inline bool io_listen(struct io *io, const struct address *address, int *handle,
                             struct failure *failure)
{
    return io->driver->listen(io, address, handle, failure);
}

/* Returns a handle for IO_CONNECT, or a negative errno. */
static inline int io_socket(struct io *io, const struct address *address)
{
    return io->driver->socket(io, address);
}

/* Blocks, so it is for start-up. */
static inline bool io_open(struct io *io, const char *path, unsigned flags, uint64_t create_bytes,
                           struct io_disk *disk, struct failure *failure)
{
    return io->driver->open(io, path, flags, create_bytes, disk, failure);
}

/* Whether the disk has the signature of a file system, a partition table or the like. If so, sets
 * `type`. It blocks. */
static inline bool io_identify(struct io *io, const char *path, char type[NAME_BYTES])
{
    return io->driver->identify(io, path, type);
}

/* A disk's size now. It blocks. */
static inline uint64_t io_measure(struct io *io, int handle)
{
    return io->driver->measure(io, handle);
}

/* Tries to restrict a file's permissions to its owner. A device keeps its permissions. */
static inline void io_make_private(struct io *io, int handle)
{
    io->driver->make_private(io, handle);
}

/* Whether the socket's peer is known to be gone, though its input may not all be read. */
static inline bool io_has_hung_up(struct io *io, int handle)
{
    return io->driver->has_hung_up(io, handle);
}

/* No request on the handle may be in flight. */
static inline void io_close(struct io *io, int handle)
{
    io->driver->close(io, handle);
}

/* Like io_close(), for a backing store, whose close can hang. The close may finish after this call
 * returns. */
static inline void io_close_store(struct io *io, int handle)
{
    io->driver->close_store(io, handle);
}

static inline void io_submit(struct io *io, struct io_request *request)
{
    io->driver->submit(io, request);
}

/* Cancels a socket request in flight. Its `done` still runs, possibly with a normal result. */
static inline void io_cancel(struct io *io, struct io_request *request)
{
    io->driver->cancel(io, request);
}

/* A blocking IO_READ, IO_WRITE or IO_SYNC, for start-up. Returns 0 or a negative errno. */
int io_call(struct io *io, enum io_action action, int handle, void *bytes, size_t length,
            uint64_t offset);

/* Zeroed memory that lasts as long as the io, and takes no RAM until it is touched. */
void *io_allocate(struct io *io, size_t bytes);

/* Like io_allocate(), but aligned to a block. */
void *io_allocate_blocks(struct io *io, size_t count);

/* Like io_allocate_blocks(), but the content is undefined. This lets the simulator reuse the
 * memory, which saves most of its run time. */
static inline void *io_reserve(struct io *io, size_t bytes)
{
    return io->driver->reserve(io, bytes);
}

/* A region that may be poisoned for the address sanitizer, and is unpoisoned when the io ends.
 * Unpoisoning all reserved memory instead would take longer than most tests. */
struct io_poison {
    struct list link;
    void *bytes;
    size_t length; /* the caller raises it as it uses more memory */
};

struct io_poison *io_poison_new(struct io *io, void *bytes);

void io_soon(struct io *io, struct io_task *task);
void io_late(struct io *io, struct io_task *task);
/* Runs the task when the io ends, to free what a library holds. */
void io_at_release(struct io *io, struct io_task *task);
void io_task_cancel(struct io_task *task);

void io_timer_set(struct io *io, struct io_timer *timer, uint64_t due_ms);
/* Sets the timer, unless it is already set to fire by `due_ms`. */
void io_timer_by(struct io *io, struct io_timer *timer, uint64_t due_ms);
void io_timer_cancel(struct io *io, struct io_timer *timer);

/* Ends the loop after this turn. */
void io_stop(struct io *io, int exit_code);

/* For implementations, which call io_now_ms() before they deliver completions. */
void io_init(struct io *io, const struct io_driver *driver);
void io_release(struct io *io);
/* Runs a turn's timers and tasks. Returns when the next timer is due, or IO_NEVER. */
uint64_t io_turn(struct io *io);
