#include "base/io/uring_connect.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

/* The time limit for each endpoint but the last. It is short enough for deferctl to try the second
 * endpoint before it gives up. */
static const struct __kernel_timespec attempt_limit = {.tv_nsec = 400000000};

static int replace_socket(int handle, const struct os_endpoint *endpoint)
{
    int descriptor = socket(endpoint->storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0), result;

    if (descriptor < 0)
        return -errno;
    os_tune_socket(descriptor);
    result = dup3(descriptor, handle, O_CLOEXEC) < 0 ? -errno : 0;
    close(descriptor);
    return result;
}

void uring_connect_prepare(struct io_uring *ring, struct resolver *resolver,
                           struct io_request *request)
{
    struct resolved *resolved = resolver_find(resolver, request->address);
    struct io_connect_progress *progress = &request->scratch.connect;
    struct io_uring_sqe *entry = io_uring_get_sqe(ring);
    const struct os_endpoint *endpoint;

    progress->awaits_lookup = resolved->count == 0 && resolved_is_pending(resolved);
    progress->error = resolved->count || progress->awaits_lookup ? 0 : -EHOSTUNREACH;
    if (progress->attempt_count == 0)
        progress->first = resolved->preferred;
    endpoint =
        &resolved
             ->endpoints[(progress->first + progress->attempt_count) % max_u64(resolved->count, 1)];
    if (resolved->count)
        progress->error = replace_socket(request->handle, endpoint);
    if (progress->awaits_lookup)
        io_uring_prep_poll_add(entry, resolved->lookup_ended, POLLIN);
    else if (progress->error)
        io_uring_prep_nop(entry);
    else
        io_uring_prep_connect(entry, request->handle, (const struct sockaddr *)&endpoint->storage,
                              endpoint->length);
    io_uring_sqe_set_data(entry, request);
    if (progress->error || progress->attempt_count + 1 >= resolved->count)
        return;
    entry->flags |= IOSQE_IO_LINK;
    entry = io_uring_get_sqe(ring);
    io_uring_prep_link_timeout(entry, (struct __kernel_timespec *)&attempt_limit, 0);
    io_uring_sqe_set_data(entry, NULL);
}

int uring_connect_advance(struct resolver *resolver, struct io_request *request, int result)
{
    struct resolved *resolved = resolver_find(resolver, request->address);
    struct io_connect_progress *progress = &request->scratch.connect;

    if (progress->awaits_lookup)
        return progress->is_cancelled ? -ECANCELED : 1;
    result = progress->error ? progress->error : result;
    /* Look the name up again even after a success: another node may have taken its old address. */
    resolved->is_stale = true;
    if (result == 0) {
        resolved->preferred = progress->first + progress->attempt_count;
        return 0;
    }
    if (!progress->is_cancelled && ++progress->attempt_count < resolved->count)
        return 1;
    /* Rotate the order, so that each endpoint gets a turn as the last, which has no time limit. */
    resolved->preferred = progress->first + 1;
    return result;
}
