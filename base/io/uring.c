#include "base/io/uring.h"

#include "base/diag_printer.h"
#include "base/io/busy_poll.h"
#include "base/io/disk_threads.h"
#include "base/io/os.h"
#include "base/io/uring_connect.h"
#include "base/io/uring_disk.h"
#include "base/io/uring_start.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

enum {
    HANDLES_MAX = 65536,
    HUGE_PAGE_BYTES = 2 << 20,
};

struct uring {
    struct io io;
    struct io_uring ring;
    struct busy_poll busy_poll;
    struct printer printer;
    struct resolver resolver;
    struct disk_threads disk_threads;
    struct list writes;
    struct backoff blocking;
    bool is_open[HANDLES_MAX];
};

static struct uring *uring_of(struct io *io)
{
    return container_of(io, struct uring, io);
}

static uint64_t uring_now_us(struct io *io)
{
    (void)io;
    return os_now_us();
}

static uint64_t uring_random(struct io *io)
{
    (void)io;
    return os_random();
}

static void *uring_reserve(struct io *io, size_t bytes)
{
    uint8_t *memory = io_allocate_blocks(io, bytes / BLOCK_BYTES + 1);

    /* Use huge pages only after the first 2 MiB. Pools fill from the front, so one that is hardly
     * used stays small. */
    if (bytes > HUGE_PAGE_BYTES)
        madvise(memory + HUGE_PAGE_BYTES, bytes - HUGE_PAGE_BYTES, MADV_HUGEPAGE);
    return memory;
}

static void uring_print(struct io *io, enum diag_level level, const char *text)
{
    printer_print(&uring_of(io)->printer, os_now_ms(), level, text);
}

void uring_set_level(struct io *io, enum diag_level least)
{
    uring_of(io)->printer.least = least;
}

static int adopt(struct uring *uring, int descriptor)
{
    if (descriptor < HANDLES_MAX)
        uring->is_open[descriptor] = true;
    return descriptor;
}

static void disown(struct uring *uring, int descriptor)
{
    if (descriptor < HANDLES_MAX)
        uring->is_open[descriptor] = false;
}

static void uring_close(struct io *io, int handle)
{
    disown(uring_of(io), handle);
    os_close(handle);
}

static void uring_close_store(struct io *io, int handle)
{
    disown(uring_of(io), handle);
    disk_threads_close(&uring_of(io)->disk_threads, handle);
}

static bool uring_listen(struct io *io, const struct address *address, int *handle,
                         struct failure *failure)
{
    if (!os_listen(address, handle, failure))
        return false;
    adopt(uring_of(io), *handle);
    return true;
}

static bool uring_open(struct io *io, const char *path, unsigned flags, uint64_t create_bytes,
                       struct io_disk *disk, struct failure *failure)
{
    if (!os_open(path, flags, create_bytes, disk, failure))
        return false;
    adopt(uring_of(io), disk->handle);
    return true;
}

static bool uring_has_hung_up(struct io *io, int handle)
{
    (void)io;
    return os_has_hung_up(handle);
}

static bool uring_identify(struct io *io, const char *path, char type[NAME_BYTES])
{
    (void)io;
    return os_identify(path, type);
}

static uint64_t uring_measure(struct io *io, int handle)
{
    off_t size = lseek(handle, 0, SEEK_END);

    (void)io;
    return size > 0 ? (uint64_t)size : 0;
}

static void uring_make_private(struct io *io, int handle)
{
    (void)io;
    os_make_private(handle);
}

/* This socket only reserves the descriptor number, until IO_CONNECT knows the address family. */
static int uring_socket(struct io *io, const struct address *address)
{
    int descriptor = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

    (void)address;
    return descriptor < 0 ? -errno : adopt(uring_of(io), descriptor);
}

static struct io_uring_sqe *next_entry(struct uring *uring)
{
    struct io_uring_sqe *entry;

    while (!(entry = io_uring_get_sqe(&uring->ring)))
        io_uring_submit(&uring->ring);
    return entry;
}

static struct msghdr *message_of(struct io_request *request)
{
    request->scratch.message =
        (struct msghdr){.msg_iov = request->parts, .msg_iovlen = request->part_count};
    return &request->scratch.message;
}

static void prepare_connect(struct uring *uring, struct io_request *request)
{
    while (io_uring_sq_space_left(&uring->ring) < 2)
        io_uring_submit(&uring->ring);
    uring_connect_prepare(&uring->ring, &uring->resolver, request);
}

static void prepare(struct uring *uring, struct io_request *request)
{
    struct io_uring_sqe *entry = next_entry(uring);
    unsigned part_count = (unsigned)request->part_count;
    int handle = request->handle;

    switch (request->action) {
    case IO_ACCEPT:
        io_uring_prep_accept(entry, handle, NULL, NULL, SOCK_CLOEXEC);
        break;
    case IO_CONNECT:
    case IO_PROBE:
    case IO_WRITE_BACK:
        ASSERT(false);
        break;
    case IO_RECEIVE:
        if (part_count == 1)
            io_uring_prep_recv(entry, handle, request->parts->iov_base, request->parts->iov_len, 0);
        else
            io_uring_prep_recvmsg(entry, handle, message_of(request), 0);
        break;
    case IO_SEND:
        io_uring_prep_sendmsg(entry, handle, message_of(request), MSG_NOSIGNAL);
        break;
    case IO_POLL:
        io_uring_prep_poll_add(entry, handle, (unsigned)request->length);
        break;
    case IO_READ:
        io_uring_prep_readv(entry, handle, request->parts, part_count, request->offset);
        break;
    case IO_WRITE:
        io_uring_prep_writev2(entry, handle, request->parts, part_count, request->offset,
                              uring_disk_write_flags(request));
        break;
    case IO_SYNC:
        io_uring_prep_fsync(entry, handle, IORING_FSYNC_DATASYNC);
        break;
    case IO_PUNCH:
    case IO_ZERO:
        io_uring_prep_fallocate(entry, handle, uring_disk_fallocate_mode(request),
                                (off_t)request->offset, (off_t)request->length);
        break;
    case IO_DISCARD:
        request->scratch.descriptor =
            uring_disk_start_discard(handle, request->offset, request->length);
        io_uring_prep_poll_add(entry, request->scratch.descriptor, POLLIN);
        break;
    }
    if (request->needs_worker)
        io_uring_sqe_set_flags(entry, IOSQE_ASYNC);
    io_uring_sqe_set_data(entry, request);
}

/* Pages are often contiguous, and the kernel copies one long part faster than many short ones. */
static void join_parts(struct io_request *request)
{
    struct iovec *last = request->parts;

    for (size_t i = 1; i < request->part_count; i++) {
        if ((uint8_t *)last->iov_base + last->iov_len == request->parts[i].iov_base)
            last->iov_len += request->parts[i].iov_len;
        else
            *++last = request->parts[i];
    }
    request->part_count = (size_t)(last - request->parts) + 1;
}

/* Disk writes start after the turn's sends, so that a peer can start its own write in parallel. */
static void uring_submit(struct io *io, struct io_request *request)
{
    if (request->part_count > 1)
        join_parts(request);
    if (request->action == IO_CONNECT) {
        request->scratch.connect = (struct io_connect_progress){0};
        prepare_connect(uring_of(io), request);
    } else if (disk_threads_needed(request)) {
        disk_threads_submit(&uring_of(io)->disk_threads, request);
    } else if (request->action == IO_WRITE || request->may_block) {
        request->scratch.link = (struct list){0};
        list_append(&uring_of(io)->writes, &request->scratch.link);
    } else {
        prepare(uring_of(io), request);
    }
}

static void uring_cancel(struct io *io, struct io_request *request)
{
    struct io_uring_sqe *entry = next_entry(uring_of(io));

    if (request->action == IO_CONNECT)
        request->scratch.connect.is_cancelled = true;
    io_uring_prep_cancel(entry, request, 0);
    io_uring_sqe_set_data(entry, NULL);
}

static int uring_call(struct io *io, struct io_request *request)
{
    (void)io;
    return uring_disk_call(request->handle, request);
}

static void complete(struct uring *uring, struct io_request *request, int result)
{
    if (request->action == IO_READ || request->action == IO_WRITE) {
        result = uring_disk_advance(request, result);
        if (result > 0) {
            uring_submit(&uring->io, request);
            return;
        }
    } else if (request->action == IO_CONNECT) {
        result = uring_connect_advance(&uring->resolver, request, result);
        if (result > 0) {
            prepare_connect(uring, request);
            return;
        }
    } else if (request->action == IO_POLL && result > 0) {
        /* A late completion can report data that has already been read, so poll again. After a
         * false report, libnbd would wait for a reply before it sends anything more. */
        struct pollfd now = {.fd = request->handle, .events = (short)request->length};

        result = poll(&now, 1, 0) > 0 ? now.revents : 0;
    } else if (request->action == IO_DISCARD) {
        result = request->scratch.descriptor;
        result = result < 0 ? result : uring_disk_end_discard(result);
    } else if (request->action == IO_ACCEPT && result >= 0) {
        os_tune_socket(adopt(uring, result));
    }
    request->done(request, result);
}

/*
 * io_uring passes each sync, and on most file systems each buffered write, to a worker thread. That
 * can cost more than the call itself. So the loop makes the calls marked `may_block` itself, and
 * backs off when one is slow. Returns whether it made any.
 */
static bool start_writes(struct uring *uring)
{
    uint64_t now_us = list_is_empty(&uring->writes) ? 0 : os_now_us();
    struct io_request *request;
    bool has_written = false;

    while ((request = LIST_FRONT(&uring->writes, struct io_request, scratch.link))) {
        uint64_t start_us = now_us;
        int result;

        list_remove(&request->scratch.link);
        if (!request->may_block || !backoff_allows(&uring->blocking, now_us)) {
            prepare(uring, request);
            continue;
        }
        result = uring_call(&uring->io, request);
        now_us = os_now_us();
        backoff_note(&uring->blocking, start_us, now_us);
        request->done(request, result);
        has_written = true;
    }
    return has_written;
}

static void sleep_until(struct uring *uring, uint64_t due_ms, uint64_t now_ms)
{
    uint64_t wait_ms = due_ms > now_ms ? due_ms - now_ms : 0;
    struct __kernel_timespec limit = {(long long)(wait_ms / 1000),
                                      (long long)(wait_ms % 1000) * 1000000};
    struct io_uring_cqe *first;
    int result = io_uring_submit_and_wait_timeout(&uring->ring, &first, 1,
                                                  due_ms == IO_NEVER ? NULL : &limit, NULL);

    ASSERT(result >= 0 || result == -ETIME || result == -EINTR || result == -EBUSY ||
           result == -EAGAIN || result == -ENOMEM);
}

/* Peeking makes a system call only if the kernel has flagged work for this thread. */
static bool has_completion(struct uring *uring)
{
    struct io_uring_cqe *first;

    return io_uring_peek_cqe(&uring->ring, &first) == 0;
}

static bool poll_briefly(struct uring *uring, uint64_t start_us)
{
    if (io_uring_sq_ready(&uring->ring) > 0)
        io_uring_submit_and_get_events(&uring->ring);
    for (uint64_t now_us = os_now_us(), before_us; !has_completion(uring);) {
        if (now_us - start_us >= BUSY_POLL_US)
            return false;
        before_us = now_us;
        sched_yield();
        now_us = os_now_us();
        backoff_note(&uring->busy_poll.cpu_contention, before_us, now_us);
    }
    return true;
}

static void submit_and_wait(struct uring *uring, uint64_t due_ms)
{
    uint64_t start_us = os_now_us();
    /* With several entries to submit, the elapsed time measures submission, not the event rate. */
    bool is_waiting = io_uring_sq_ready(&uring->ring) <= 1;

    if (!busy_poll_allows(&uring->busy_poll, start_us) || !poll_briefly(uring, start_us))
        sleep_until(uring, due_ms, start_us / 1000);
    if (is_waiting)
        busy_poll_note_wait(&uring->busy_poll, os_now_us() - start_us);
}

int uring_run(struct io *io)
{
    struct uring *uring = uring_of(io);

    for (;;) {
        uint64_t due_ms = io_turn(io);
        unsigned count;

        if (start_writes(uring))
            continue;
        if (io->stopped)
            break;
        submit_and_wait(uring, due_ms);
        /* Take only the completions that are ready now, so that a busy socket cannot starve
         * timers. */
        count = io_uring_cq_ready(&uring->ring);
        io_now_ms(io);
        for (; count > 0; count--) {
            struct io_uring_cqe *entry;
            struct io_request *request;
            int result;

            if (io_uring_peek_cqe(&uring->ring, &entry) != 0)
                break;
            request = io_uring_cqe_get_data(entry);
            result = entry->res;
            io_uring_cqe_seen(&uring->ring, entry);
            if (request)
                complete(uring, request, result);
        }
    }
    io_uring_submit(&uring->ring); /* send the last turn's output, such as a goodbye */
    io->stopped = false;
    return io->exit_code;
}

struct io *uring_create(const char *label, struct failure *failure)
{
    static const struct io_driver driver = {
        .now_us = uring_now_us,
        .random = uring_random,
        .reserve = uring_reserve,
        .print = uring_print,
        .listen = uring_listen,
        .socket = uring_socket,
        .open = uring_open,
        .close = uring_close,
        .close_store = uring_close_store,
        .submit = uring_submit,
        .cancel = uring_cancel,
        .call = uring_call,
        .has_hung_up = uring_has_hung_up,
        .identify = uring_identify,
        .measure = uring_measure,
        .make_private = uring_make_private,
    };
    struct uring *uring = calloc(1, sizeof *uring);
    struct rlimit files;

    ASSERT(uring);
    if (!uring_start(&uring->ring, failure)) {
        free(uring);
        return NULL;
    }
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = min_u64(files.rlim_max, HANDLES_MAX);
        setrlimit(RLIMIT_NOFILE, &files);
    }
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN); /* a file size limit is then an error like a full disk */
    io_init(&uring->io, &driver);
    uring->io.boot_id = os_boot_id();
    printer_init(&uring->printer, stderr, label);
    resolver_init(&uring->resolver, &uring->io);
    disk_threads_init(&uring->disk_threads, &uring->io);
    list_init(&uring->writes);
    return &uring->io;
}

void uring_destroy(struct io *io)
{
    struct uring *uring = uring_of(io);

    io_uring_queue_exit(&uring->ring);
    disk_threads_release(&uring->disk_threads);
    for (int handle = 0; handle < HANDLES_MAX; handle++) {
        if (uring->is_open[handle]) {
            shutdown(handle, SHUT_RDWR);
            uring_close(io, handle);
        }
    }
    resolver_release(&uring->resolver);
    io_release(io);
    free(uring);
}
