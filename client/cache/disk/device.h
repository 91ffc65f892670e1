/*
 * Makes the calls to the cache disk, and judges its health by them. A disk that fails, hangs or is
 * slower than the server gets no calls for a while, and the reads go elsewhere.
 */
#pragma once

#include "cluster/status.h"

enum {
    /* A read that has taken this long is given up. It is less than a peer's timeout for a lookup.
     */
    CACHE_READ_TIMEOUT_MS = 150,
};

/* The names are in the status. */
enum cache_trouble {
    CACHE_OK,
    CACHE_SLOW,
    CACHE_DAMAGED,
    CACHE_FULL,
    CACHE_FAILING,
    CACHE_HUNG,
    CACHE_MISSING,
    CACHE_FOREIGN,
};

extern const char *const cache_trouble_names[CACHE_FOREIGN + 1];

/* The call and its parts belong to the device until `done`. */
struct cache_call {
    void (*done)(struct cache_call *call, int result);
    struct io_request request;
    struct iovec part; /* these two are for cache_device_transfer() */
    bool is_durable;
    struct cache_device *device;
    uint64_t started_us;
    struct list link;
};

struct cache_device {
    /* Set by the user. `stalled` is called when a read has taken CACHE_READ_TIMEOUT_MS. */
    void (*stalled)(void *user);
    void *user;
    struct io_task *watcher; /* runs when a call has failed */

    struct io *io;
    const char *path;
    struct counters *counters;
    struct io_disk disk;       /* its handle is -1 while it is closed */
    struct list reads, others; /* in flight, the oldest first */
    uint64_t hang_ms;
    bool is_stalled;                              /* a read has taken CACHE_READ_TIMEOUT_MS */
    bool is_hung;                                 /* a call has taken `hang_ms` */
    uint64_t progress_ms;                         /* when a call last succeeded */
    uint64_t failing_since_ms;                    /* the first failure since then, or 0 */
    unsigned read_error_count, write_error_count; /* in a row */
    uint64_t reads_rest_until_ms, writes_rest_until_ms, full_until_ms;

    /* For finding out that the disk is slow. */
    uint64_t server_read_us; /* a moving average */
    uint64_t window_start_ms, window_read_count, window_fastest_us;

    enum cache_trouble trouble;
    struct failure cause;
    uint64_t trouble_ms;
    struct diag_limit warning_limit;
    struct io_timer watchdog;
};

void cache_device_init(struct cache_device *device, struct io *io, const char *path,
                       uint64_t hang_ms, struct counters *counters);

/* The device owns the handle from now on. No call may be in flight for these two. */
void cache_device_use(struct cache_device *device, const struct io_disk *disk);
void cache_device_close(struct cache_device *device);

/* The disk has a usable cache, so it is no longer missing or foreign. */
void cache_device_note_opened(struct cache_device *device);

/* The caller sets `done`, and the request's action, parts and offset. */
void cache_device_submit(struct cache_device *device, struct cache_call *call);

/* The same for a call with one part, or for IO_SYNC. The caller sets `done` and `is_durable`. */
void cache_device_transfer(struct cache_device *device, struct cache_call *call,
                           enum io_action action, struct iovec part, uint64_t offset);

bool cache_device_takes_reads(const struct cache_device *device);
bool cache_device_takes_writes(const struct cache_device *device);

/* Whether the disk has lately had no room for a write. */
bool cache_device_is_full(const struct cache_device *device);

/* Whether no call has succeeded for so long that only opening the disk again might help. */
bool cache_device_is_dead(const struct cache_device *device);

static inline bool cache_device_is_idle(const struct cache_device *device)
{
    return list_is_empty(&device->reads) && list_is_empty(&device->others);
}

/* Counts an error, and warns. The text follows "the disk cache PATH". */
void cache_device_complain(struct cache_device *device, enum cache_trouble trouble,
                           const char *format, ...) PRINTF(3, 4);

/* A read from the server has taken this long. */
void cache_device_note_server_read(struct cache_device *device, uint64_t duration_us);

/* Returns what is wrong now. Unless that is CACHE_OK, `warning` says what to do. */
enum cache_trouble cache_device_check(const struct cache_device *device, struct failure *warning);
