/*
 * The seam. Logic reaches the clock, randomness, memory, sockets and disks only through this
 * interface, which base/io/uring.c and the simulator each implement.
 *
 * One thread owns an `io`. A turn of its loop delivers completions, fires timers, runs tasks until
 * none is left, and runs late tasks, which send what the turn produced. No callback ever runs
 * inside the call that asked for it.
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
    IO_POLL,    /* a foreign descriptor for the events in `length`; result: those that hold now */
    IO_READ,    /* Disk actions are never short, and their result is 0 */
    IO_WRITE,
    IO_SYNC,  /* covers the writes that were done before it was submitted */
    IO_PROBE, /* shortens `length` to what is all hole or all data; result: 1 for a hole */
    /* On a device, these three drop the range's unsynced writes first, even if they then fail. */
    IO_PUNCH,   /* zeros `length` bytes; a file frees their space, and a device may */
    IO_ZERO,    /* zeros `length` bytes and keeps their space */
    IO_DISCARD, /* lets a device free `length` bytes, which may then hold anything */
    /* Puts the range's writes beyond the reach of those three. It makes nothing durable, and
     * IO_SYNC still reports a write that fails here. */
    IO_WRITE_BACK,
};

struct io_connect_progress {
    size_t first, attempt_count; /* among the address's endpoints */
    int error;                   /* of a step that could not be started */
    bool awaits_lookup, is_cancelled;
};

/* The request, its parts and their buffers belong to the io from submission until `done`. */
struct io_request {
    void (*done)(struct io_request *request, int result); /* negative: an errno */
    enum io_action action;
    int handle;
    struct iovec *parts; /* the io may change them, and `offset`, as it goes */
    size_t part_count;
    uint64_t offset, length;
    const struct address *address;
    bool is_durable; /* a write that ends only once it is synced, though others may not be */
    bool is_direct;  /* a read of whole blocks from the disk: the page cache keeps failed writes */
    bool may_block;  /* a write or sync that nothing else would mind waiting for */
    /* For a disk that may hang while others must go on. The first is for a change to a regular
     * file, and the second for any other call, which the kernel might begin on the loop's thread.
     */
    bool needs_own_thread, needs_worker;

    union { /* the implementation's */
        struct msghdr message;
        struct list link;
        struct io_connect_progress connect;
        int descriptor; /* or a negative errno */
    } scratch;
};

enum io_open_flags {
    IO_OPEN_CREATE = 1,    /* a missing file and its folders, with `create_bytes` of holes */
    IO_OPEN_DIRECT = 2,    /* past the page cache; all I/O is then in aligned blocks */
    IO_OPEN_READ_ONLY = 4, /* and share the lock with other readers */
};

/* What is known of IO_PUNCH on a disk. Any may yet refuse it. */
enum io_punch {
    IO_PUNCH_FREES,
    IO_PUNCH_MAY_ALLOCATE,
    IO_PUNCH_IS_REFUSED,
};

/* An open file or block device, locked against other processes. */
struct io_disk {
    int handle;
    uint64_t size;
    uint64_t lock_id; /* two processes that saw the same one cannot both be alive; never 0 */
    enum io_punch punch;
    bool is_device;
    bool is_volatile; /* it lies in RAM, as on tmpfs, so no sync makes it durable */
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

/* Ready when zeroed, apart from `run`. Asking twice runs it once. */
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
    bool stopped;
    int exit_code;
};

/* Counts time spent suspended, and is read afresh by every call: leases depend on both. */
static inline uint64_t io_now_us(struct io *io)
{
    return io->recent_us = io->driver->now_us(io);
}

static inline uint64_t io_now_ms(struct io *io)
{
    return io_now_us(io) / 1000;
}

/* The last reading, which is of this turn. Free, and good for ages and patience, but never for
 * leases. */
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

/* Whether the disk has the signature of a file system, a partition table or the like, and of which.
 * It blocks. */
static inline bool io_identify(struct io *io, const char *path, char type[NAME_BYTES])
{
    return io->driver->identify(io, path, type);
}

/* A disk's size now. It blocks. */
static inline uint64_t io_measure(struct io *io, int handle)
{
    return io->driver->measure(io, handle);
}

/* Leaves a file to its owner alone, if it can. A device keeps its permissions. */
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

/* The same for a backing store, whose close can hang. It may end after this call. */
static inline void io_close_store(struct io *io, int handle)
{
    io->driver->close_store(io, handle);
}

static inline void io_submit(struct io *io, struct io_request *request)
{
    io->driver->submit(io, request);
}

/* Hurries a socket request in flight. Its `done` still runs, perhaps with a real result. */
static inline void io_cancel(struct io *io, struct io_request *request)
{
    io->driver->cancel(io, request);
}

/* IO_READ, IO_WRITE or IO_SYNC that blocks, for start-up. Returns 0 or a negative errno. */
int io_call(struct io *io, enum io_action action, int handle, void *bytes, size_t length,
            uint64_t offset);

/* Zeroed memory that lasts as long as the io, and takes no RAM until it is touched. */
void *io_allocate(struct io *io, size_t bytes);

/* The same, aligned to a block. */
void *io_allocate_blocks(struct io *io, size_t count);

/* The same, but with any content. The simulator saves most of its time by using such memory again.
 */
static inline void *io_reserve(struct io *io, size_t bytes)
{
    return io->driver->reserve(io, bytes);
}

/* Memory that may have been poisoned for the address sanitizer, and is cleared when the io ends. To
 * clear all that is reserved would take longer than most tests. */
struct io_poison {
    struct list link;
    void *bytes;
    size_t length; /* for the caller to raise */
};

struct io_poison *io_poison_new(struct io *io, void *bytes);

void io_soon(struct io *io, struct io_task *task);
void io_late(struct io *io, struct io_task *task);
/* Runs the task when the io ends, to free what a library holds. */
void io_at_release(struct io *io, struct io_task *task);
void io_task_cancel(struct io_task *task);

void io_timer_set(struct io *io, struct io_timer *timer, uint64_t due_ms);
/* Sets the timer unless it is set to fire by then already. */
void io_timer_by(struct io *io, struct io_timer *timer, uint64_t due_ms);
void io_timer_cancel(struct io *io, struct io_timer *timer);

/* Ends the loop after this turn. */
void io_stop(struct io *io, int exit_code);

/* For implementations, which call io_now_ms() before they deliver completions. */
void io_init(struct io *io, const struct io_driver *driver);
void io_release(struct io *io);
/* Does all of a turn but the completions. Returns when the next timer is due, or IO_NEVER. */
uint64_t io_turn(struct io *io);
