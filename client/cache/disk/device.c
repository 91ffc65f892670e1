#include "client/cache/disk/device.h"

#include "base/units.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

enum {
    REST_MS = 1000,
    SLOW_REST_MS = 10000,
    FULL_MS = 10000,
    DEAD_MS = 3000,
    WARNING_MS = 15000, /* a warning lasts this long, and then until a call succeeds */
    ERRORS_TO_REST = 8, /* in a row */
    /* The disk is slow if even its fastest read of a window takes this long, and twice as long as
     * the server. An average would take a single pause for slowness. */
    SLOW_US = 10000,
    WINDOW_MS = 1000,
    WINDOW_READS_MIN = 3,
};

const char *const cache_trouble_names[] = {"ok",      "slow", "damaged", "full",
                                           "failing", "hung", "missing", "foreign"};

static void describe(const struct cache_device *device, const char *cause, struct failure *warning)
{
    failure_set(warning,
                "the disk cache %s %s. Reads go to the server where they must, and no "
                "data is at risk",
                device->path, cause);
}

void cache_device_complain(struct cache_device *device, enum cache_trouble trouble,
                           const char *format, ...)
{
    bool is_news = trouble != device->trouble;
    struct failure warning;
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(device->cause.text, sizeof device->cause.text, format, arguments);
    va_end(arguments);
    device->counters->disk_cache_errors++;
    device->trouble = trouble;
    device->trouble_ms = io_now_ms(device->io);
    describe(device, device->cause.text, &warning);
    /* A disk that cannot be opened is tried for ever, so that is said only once. */
    if (trouble >= CACHE_MISSING ? is_news : diag_is_due(device->io, &device->warning_limit))
        diag(device->io, DIAG_WARNING, "%s", warning.text);
}

/* Hangs. */

static uint64_t oldest_ms(const struct list *calls)
{
    const struct cache_call *oldest = LIST_FRONT(calls, struct cache_call, link);

    return oldest ? oldest->started_us / 1000 : IO_NEVER;
}

static uint64_t wait_ms(const struct cache_device *device)
{
    uint64_t now_ms = io_now_ms(device->io);

    return now_ms - min_u64(now_ms, min_u64(oldest_ms(&device->reads), oldest_ms(&device->others)));
}

static void watch(struct io_timer *timer)
{
    struct cache_device *device = container_of(timer, struct cache_device, watchdog);
    uint64_t now_ms = io_now_ms(device->io), read_ms = min_u64(now_ms, oldest_ms(&device->reads));

    if (cache_device_is_idle(device))
        return;
    if (wait_ms(device) >= device->hang_ms && !device->is_hung) {
        device->is_hung = true;
        cache_device_complain(device, CACHE_HUNG, "has not answered for over %s; check its disk",
                              duration_text(device->hang_ms).text);
    }
    device->is_stalled = now_ms >= read_ms + CACHE_READ_TIMEOUT_MS;
    io_timer_set(device->io, timer,
                 (device->is_stalled ? now_ms : read_ms) + CACHE_READ_TIMEOUT_MS);
    if (device->is_stalled)
        device->stalled(device->user);
}

/* Completions. */

static void note_failure(struct cache_device *device, enum io_action action, int result)
{
    uint64_t now_ms = io_now_ms(device->io);

    if (action != IO_READ && ++device->write_error_count >= ERRORS_TO_REST)
        device->writes_rest_until_ms = now_ms + REST_MS;
    if (action == IO_READ && ++device->read_error_count >= ERRORS_TO_REST)
        device->reads_rest_until_ms = now_ms + REST_MS;
    if (health_of_write_error(result) == HEALTH_FULL) {
        device->full_until_ms = now_ms + FULL_MS;
        cache_device_complain(device, CACHE_FULL,
                              "cannot grow: %s; make room, or lower `disk_cache_size`",
                              strerror(-result));
        return;
    }
    if (!device->failing_since_ms)
        device->failing_since_ms = now_ms;
    cache_device_complain(device, CACHE_FAILING, "fails %s: %s; check its disk",
                          action == IO_READ ? "reads" : "writes", strerror(-result));
    io_soon(device->io, device->watcher);
}

static void note_read_time(struct cache_device *device, uint64_t duration_us)
{
    uint64_t now_ms = io_recent_ms(device->io);

    if (device->window_read_count++ == 0) {
        device->window_start_ms = now_ms;
        device->window_fastest_us = duration_us;
    }
    device->window_fastest_us = min_u64(device->window_fastest_us, duration_us);
    if (now_ms < device->window_start_ms + WINDOW_MS ||
        device->window_read_count < WINDOW_READS_MIN)
        return;
    device->window_read_count = 0;
    if (device->window_fastest_us < max_u64(SLOW_US, 2 * device->server_read_us))
        return;
    device->reads_rest_until_ms = device->writes_rest_until_ms = now_ms + SLOW_REST_MS;
    cache_device_complain(
        device, CACHE_SLOW,
        "takes %s or more for a read, which is slower than the server; check its disk",
        duration_text(device->window_fastest_us / 1000).text);
}

static void note_success(struct cache_device *device, const struct cache_call *call)
{
    uint64_t now_ms = io_recent_ms(device->io);

    device->progress_ms = now_ms;
    device->failing_since_ms = 0;
    if (device->trouble != CACHE_OK && !device->is_hung &&
        (device->trouble == CACHE_HUNG || now_ms >= device->trouble_ms + WARNING_MS)) {
        device->trouble = CACHE_OK;
        diag(device->io, DIAG_INFO, "the disk cache %s works again", device->path);
    }
    if (call->request.action == IO_WRITE)
        device->write_error_count = 0;
    if (call->request.action == IO_READ) {
        device->read_error_count = 0;
        note_read_time(device, io_recent_us(device->io) - call->started_us);
    }
}

static void call_ended(struct io_request *request, int result)
{
    struct cache_call *call = container_of(request, struct cache_call, request);
    struct cache_device *device = call->device;
    uint64_t now_ms = io_recent_ms(device->io);

    list_remove(&call->link);
    device->is_stalled &=
        now_ms >= min_u64(now_ms, oldest_ms(&device->reads)) + CACHE_READ_TIMEOUT_MS;
    device->is_hung = device->is_hung && wait_ms(device) >= device->hang_ms;
    if (result < 0)
        note_failure(device, request->action, result);
    else
        note_success(device, call);
    call->done(call, result);
}

/* Calls. */

void cache_device_submit(struct cache_device *device, struct cache_call *call)
{
    struct io_request *request = &call->request;

    request->done = call_ended;
    request->handle = device->disk.handle;
    /* The thread makes one write at a time, so a read or a log commit on the same disk never queues
     * behind more than one segment. */
    request->needs_own_thread = request->action == IO_WRITE;
    request->needs_worker = device->disk.is_fuse;
    for (size_t i = 0; request->action == IO_WRITE && i < request->part_count; i++)
        device->counters->disk_cache_written_bytes += request->parts[i].iov_len;
    call->device = device;
    call->started_us = io_now_us(device->io);
    list_append(request->action == IO_READ ? &device->reads : &device->others, &call->link);
    io_timer_by(device->io, &device->watchdog, call->started_us / 1000 + CACHE_READ_TIMEOUT_MS);
    io_submit(device->io, request);
}

void cache_device_transfer(struct cache_device *device, struct cache_call *call,
                           enum io_action action, struct iovec part, uint64_t offset)
{
    call->part = part;
    call->request = (struct io_request){.action = action,
                                        .parts = &call->part,
                                        .part_count = action != IO_SYNC,
                                        .offset = offset,
                                        .is_durable = call->is_durable};
    cache_device_submit(device, call);
}

bool cache_device_takes_reads(const struct cache_device *device)
{
    return !device->is_stalled && io_recent_ms(device->io) >= device->reads_rest_until_ms;
}

bool cache_device_takes_writes(const struct cache_device *device)
{
    return io_recent_ms(device->io) >= device->writes_rest_until_ms;
}

bool cache_device_is_full(const struct cache_device *device)
{
    return io_recent_ms(device->io) < device->full_until_ms;
}

bool cache_device_is_dead(const struct cache_device *device)
{
    return device->failing_since_ms && device->trouble_ms >= device->failing_since_ms + DEAD_MS;
}

void cache_device_note_server_read(struct cache_device *device, uint64_t duration_us)
{
    device->server_read_us =
        device->server_read_us ? (7 * device->server_read_us + duration_us) / 8 : duration_us;
}

enum cache_trouble cache_device_check(const struct cache_device *device, struct failure *warning)
{
    describe(device, device->cause.text, warning);
    return device->trouble;
}

void cache_device_use(struct cache_device *device, const struct io_disk *disk)
{
    device->disk = *disk;
    device->failing_since_ms = device->read_error_count = device->write_error_count = 0;
}

void cache_device_note_opened(struct cache_device *device)
{
    if (device->trouble < CACHE_HUNG)
        return;
    device->trouble = CACHE_OK;
    diag(device->io, DIAG_INFO, "the disk cache %s works again", device->path);
}

void cache_device_close(struct cache_device *device)
{
    if (device->disk.handle >= 0)
        io_close_store(device->io, device->disk.handle);
    device->disk.handle = -1;
}

void cache_device_init(struct cache_device *device, struct io *io, const char *path,
                       uint64_t hang_ms, struct counters *counters)
{
    *device = (struct cache_device){.io = io,
                                    .path = path,
                                    .hang_ms = hang_ms,
                                    .counters = counters,
                                    .disk.handle = -1,
                                    .watchdog.fire = watch};
    list_init(&device->reads);
    list_init(&device->others);
}
