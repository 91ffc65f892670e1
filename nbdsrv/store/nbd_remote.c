#include "nbdsrv/store/nbd_remote.h"

#include "nbdsrv/store/zeroing.h"

#include <errno.h>
#include <inttypes.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <string.h>

enum {
    CONNECT_MS = 10000,
    RECONNECT_MS = 200,
    SPARE_PAUSE_MS = 30000,
    SEND_BUFFER_BYTES = 1 << 20,
    KEEPALIVE_SECONDS = 10,
    KEEPALIVE_PROBES = 6,
};

static bool is_unix(const struct remote *remote)
{
    return strstr(remote->shared->volume->backing, "+unix:") != NULL;
}

/* During a name lookup another thread has the handle, so no call may touch it. */
static bool is_looking_up(const struct remote *remote)
{
    return remote->handle && remote->handle == remote->job.nbd;
}

/* A Unix socket does not grow its buffer by itself, and starts with less than one op. Over TCP, a
 * store that has lost its power would leave a request that it has received unanswered for ever. */
static void tune_socket(const struct remote *remote)
{
    int descriptor = nbd_aio_get_fd(remote->handle);

    if (is_unix(remote)) {
        setsockopt(descriptor, SOL_SOCKET, SO_SNDBUF, &(int){SEND_BUFFER_BYTES}, sizeof(int));
        return;
    }
    setsockopt(descriptor, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    setsockopt(descriptor, IPPROTO_TCP, TCP_KEEPIDLE, &(int){KEEPALIVE_SECONDS}, sizeof(int));
    setsockopt(descriptor, IPPROTO_TCP, TCP_KEEPINTVL, &(int){KEEPALIVE_SECONDS}, sizeof(int));
    setsockopt(descriptor, IPPROTO_TCP, TCP_KEEPCNT, &(int){KEEPALIVE_PROBES}, sizeof(int));
}

uint64_t remote_size(const struct remote *remote)
{
    return (uint64_t)nbd_get_size(remote->handle);
}

static bool learn_export(struct remote *remote, struct failure *failure)
{
    struct backing *backing = remote->shared->backing;
    struct nbd_handle *handle = remote->handle;
    int64_t size = nbd_get_size(handle), least = nbd_get_block_size(handle, LIBNBD_SIZE_MINIMUM),
            most = nbd_get_block_size(handle, LIBNBD_SIZE_MAXIMUM);
    uint64_t alignment = least > 0 ? (uint64_t)least : 1;
    uint64_t op_bytes = op_longest(OP_WRITE, 0, UINT32_MAX);
    bool has_grown = backing->size && (uint64_t)size > backing->size;
    bool may_grow = remote->shared->may_grow ||
                    io_now_ms(remote->shared->io) < remote->shared->may_grow_until_ms;

    if (remote->is_first)
        backing->refused_size = 0;
    remote->can_share = nbd_can_multi_conn(handle) == 1;
    if (!remote->shared->volume->read_only && nbd_is_read_only(handle) != 0)
        return FAIL(failure, "it is read-only; set `read_only = true` for the volume");
    if (size < 0 || alignment > BLOCK_BYTES || (uint64_t)size % alignment != 0)
        return FAIL(failure, "its minimum block size must divide 4096 and its size");
    if (backing->alignment && alignment > backing->alignment)
        return FAIL(failure, "it came back with a larger block size");
    if ((uint64_t)size < backing->size || (has_grown && !may_grow)) {
        backing->refused_size = remote->is_first ? (uint64_t)size : backing->refused_size;
        return FAIL(failure, "it came back %s, with %" PRId64 " bytes in place of %" PRIu64,
                    has_grown ? "larger" : "smaller", size, backing->size);
    }
    if (!remote->can_share && (!remote->is_first || remote->shared->ready_count > 0))
        return FAIL(failure, "it no longer allows several connections");
    if (!backing->alignment && !remote->shared->volume->read_only && nbd_can_flush(handle) != 1)
        diag(remote->shared->io, DIAG_WARNING,
             "volume %s: its backing store takes no FLUSH, so it must make every write durable "
             "before it answers",
             remote->shared->volume->name);
    if (remote->is_first) {
        backing->connection = BACKING_CONNECTED;
        backing->cause[0] = '\0';
    }
    backing->size = (uint64_t)size;
    backing->alignment = max_u64(alignment, backing->alignment);
    /* A server may refuse a zero, a trim or a block status above its maximum too. */
    remote->command_bytes_max = round_down(
        min_u64(most > 0 ? (uint64_t)most : UINT64_MAX, ZERO_COMMAND_BYTES), backing->alignment);
    remote->command_bytes_max = max_u64(remote->command_bytes_max, backing->alignment);
    remote->payload_bytes_max = min_u64(remote->command_bytes_max, op_bytes);
    remote->can_flush = nbd_can_flush(handle) == 1;
    remote->can_zero = nbd_can_zero(handle) == 1;
    remote->can_zero_fast = remote->can_zero && nbd_can_fast_zero(handle) == 1;
    remote->can_trim = nbd_can_trim(handle) == 1;
    remote->can_tell_status = nbd_can_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1;
    remote->is_ready = remote->has_handshake = true;
    remote->shared->ready_count++;
    tune_socket(remote);
    if (has_grown)
        backing->grown(backing->user);
    return true;
}

static void cancel_poll(struct remote *remote)
{
    if (remote->is_polling && !remote->poll_is_stale)
        io_cancel(remote->shared->io, &remote->poll);
    remote->poll_is_stale = remote->is_polling;
}

void remote_close(struct remote *remote)
{
    if (is_looking_up(remote))
        remote->handle = NULL;
    /* An idle connection sends NBD_CMD_DISC within this call. */
    if (remote->handle && nbd_aio_is_ready(remote->handle))
        remote_leave(remote);
    remote->shared->ready_count -= remote->is_ready;
    remote->is_ready = remote->has_handshake = remote->is_leaving = remote->has_unflushed = false;
    cancel_poll(remote);
    io_timer_cancel(remote->shared->io, &remote->pause);
    io_timer_cancel(remote->shared->io, &remote->connect_deadline);
    nbd_close(remote->handle);
    remote->handle = NULL;
}

static void disconnect(struct remote *remote, enum backing_connection state, const char *cause)
{
    struct remotes *shared = remote->shared;
    bool is_spare_refused = !remote->is_first && !remote->is_ready;

    /* A reload allows a larger size only for the store that answers then, not for a later one. */
    if (remote->is_first && !remote->was_turned_away)
        shared->may_grow_until_ms = 0;
    if (remote->is_first) {
        shared->backing->connection = state;
        text_copy(shared->backing->cause, sizeof shared->backing->cause, cause);
    }
    /* An idle spare may just have timed out. If the store has restarted, the first connection is
     * lost too. */
    if (remote->is_ready && (remote->is_first || remote->has_unflushed || remote->task_count > 0))
        shared->backing->reset(shared->backing->user);
    remote_close(remote);
    io_timer_set(shared->io, &remote->pause,
                 io_now_ms(shared->io) + (is_spare_refused ? SPARE_PAUSE_MS : RECONNECT_MS));
}

void remote_leave(struct remote *remote)
{
    if (!remote->is_leaving)
        nbd_aio_disconnect(remote->handle, 0);
    remote->is_leaving = true;
}

void remote_check(struct remote *remote)
{
    struct failure failure;

    if (!remote->handle || is_looking_up(remote))
        return;
    if (nbd_aio_is_dead(remote->handle) || nbd_aio_is_closed(remote->handle)) {
        disconnect(remote, BACKING_AWAY, "the connection is closed or refused");
    } else if (!remote->has_handshake && nbd_aio_is_ready(remote->handle)) {
        remote->has_handshake = true;
        io_timer_cancel(remote->shared->io, &remote->connect_deadline);
        if (remote->is_probe)
            return;
        if (!learn_export(remote, &failure)) {
            disconnect(remote, BACKING_MISMATCHED, failure.text);
            return;
        }
        remote->shared->may_grow = false;
        remote->shared->may_grow_until_ms = 0;
    }
}

/* Call this after a libnbd call has failed. libnbd sets no errno for end of input. */
static void note_hang_up(struct remote *remote)
{
    int error = nbd_get_errno();

    remote->was_turned_away = error == 0 || error == ECONNRESET || error == EPIPE;
}

static void polled(struct io_request *request, int result)
{
    struct remote *remote = container_of(request, struct remote, poll);
    bool is_news = !remote->poll_is_stale && result > 0;
    int outcome = 0;

    remote->is_polling = remote->poll_is_stale = false;
    if (is_news && (result & ~POLLOUT) &&
        (nbd_aio_get_direction(remote->handle) & LIBNBD_AIO_DIRECTION_READ))
        outcome = nbd_aio_notify_read(remote->handle);
    else if (is_news && (nbd_aio_get_direction(remote->handle) & LIBNBD_AIO_DIRECTION_WRITE))
        outcome = nbd_aio_notify_write(remote->handle);
    if (outcome != 0)
        note_hang_up(remote);
    io_soon(remote->shared->io, &remote->shared->pump);
}

void remote_await_events(struct remote *remote)
{
    unsigned direction;
    uint64_t events;

    if (!remote->handle || is_looking_up(remote))
        return;
    direction = nbd_aio_get_direction(remote->handle);
    events = (direction & LIBNBD_AIO_DIRECTION_READ ? POLLIN : 0) |
             (direction & LIBNBD_AIO_DIRECTION_WRITE ? POLLOUT : 0);
    if (remote->is_polling) {
        if (events & ~remote->poll.length)
            cancel_poll(remote);
        return;
    }
    remote->poll = (struct io_request){.done = polled,
                                       .action = IO_POLL,
                                       .handle = nbd_aio_get_fd(remote->handle),
                                       .length = events};
    remote->is_polling = true;
    io_submit(remote->shared->io, &remote->poll);
}

static bool create_handle(struct remote *remote)
{
    remote->handle = nbd_create();
    return remote->handle &&
           nbd_add_meta_context(remote->handle, LIBNBD_CONTEXT_BASE_ALLOCATION) == 0 &&
           nbd_set_uri_allow_local_file(remote->handle, true) == 0 &&
           nbd_set_pread_initialize(remote->handle, false) == 0;
}

static void looked_up(struct store_job *job, int result)
{
    struct remote *remote = container_of(job, struct remote, job);
    bool is_wanted = is_looking_up(remote);

    if (!is_wanted)
        nbd_close(job->nbd);
    job->nbd = NULL;
    if (is_wanted && result < 0)
        disconnect(remote, BACKING_AWAY, job->failure.text);
    io_soon(remote->shared->io, &remote->shared->pump);
}

void remote_offer_work(struct remote *remote)
{
    struct remotes *shared = remote->shared;

    if (remote->handle || remote->pause.order)
        return;
    /* An abandoned attempt is still in its name lookup. */
    if (remote->job.nbd) {
        io_timer_set(shared->io, &remote->pause, io_now_ms(shared->io) + RECONNECT_MS);
        return;
    }
    remote->was_turned_away = false;
    io_timer_set(shared->io, &remote->connect_deadline, io_now_ms(shared->io) + CONNECT_MS);
    if (!create_handle(remote)) {
        disconnect(remote, BACKING_AWAY, nbd_get_error());
    } else if (!is_unix(remote)) {
        remote->job = (struct store_job){.done = looked_up,
                                         .action = STORE_CONNECT,
                                         .path = shared->volume->backing,
                                         .nbd = remote->handle};
        shared->driver->submit(shared->driver, &remote->job);
    } else if (nbd_aio_connect_uri(remote->handle, shared->volume->backing) != 0) {
        note_hang_up(remote);
        disconnect(remote, BACKING_AWAY, nbd_get_error());
    }
    io_soon(shared->io, &shared->pump);
}

static void connect_timed_out(struct io_timer *timer)
{
    struct remote *remote = container_of(timer, struct remote, connect_deadline);

    disconnect(remote, BACKING_AWAY,
               is_looking_up(remote) ? "the lookup of its name gets no answer"
                                     : "it does not answer; it may allow no further connection");
    io_soon(remote->shared->io, &remote->shared->pump);
}

static void pause_ended(struct io_timer *timer)
{
    struct remote *remote = container_of(timer, struct remote, pause);

    if (remote->is_first)
        remote_offer_work(remote);
}

/* The daemon may be serving other volumes, so it waits only briefly for a silent store. */
static bool connect_in_time(struct remote *remote, const char *uri, struct failure *failure)
{
    struct io *io = remote->shared->io;
    uint64_t deadline_ms = io_now_ms(io) + CONNECT_MS;
    bool is_well = create_handle(remote) && nbd_aio_connect_uri(remote->handle, uri) == 0;

    while (is_well && nbd_aio_is_connecting(remote->handle) && io_now_ms(io) < deadline_ms)
        is_well = nbd_poll(remote->handle, RECONNECT_MS) >= 0;
    if (is_well && nbd_aio_is_connecting(remote->handle))
        return FAIL(failure, "it does not answer; it may allow no further connection");
    return (is_well && nbd_aio_is_ready(remote->handle)) ||
           FAIL(failure, "%s; start that NBD server first",
                nbd_get_error() ? nbd_get_error() : "it refuses the export");
}

bool remote_connect_first(struct remote *remote, struct failure *failure)
{
    const char *uri = remote->shared->volume->backing;

    if (connect_in_time(remote, uri, failure) && learn_export(remote, failure))
        io_soon(remote->shared->io, &remote->shared->pump);
    if (remote->is_ready)
        return true;
    failure_prefix(failure, "cannot use %s", uri);
    remote_close(remote);
    return false;
}

void remote_connect_soon(struct remote *remote)
{
    io_timer_set(remote->shared->io, &remote->pause, 0);
}

void remote_init(struct remote *remote, struct remotes *shared)
{
    *remote = (struct remote){
        .shared = shared, .pause.fire = pause_ended, .connect_deadline.fire = connect_timed_out};
}
