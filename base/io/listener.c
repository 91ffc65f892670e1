#include "base/io/listener.h"

#include <errno.h>
#include <string.h>

/* Without a pause, the accept loop would spin when the process runs out of descriptors. */
enum {
    PAUSE_MS = 100
};

static void accept_done(struct io_request *request, int result)
{
    struct listener *listener = container_of(request, struct listener, request);
    const char *trouble = NULL;

    if (result >= 0 && !listener->accepted(listener, result)) {
        io_close(listener->io, result);
        trouble = "too many are open";
    }
    if (result < 0 && result != -ECONNABORTED && result != -EINTR) {
        io_timer_set(listener->io, &listener->pause, io_now_ms(listener->io) + PAUSE_MS);
        trouble = strerror(-result);
    } else {
        io_submit(listener->io, request);
    }
    if (trouble && diag_is_due(listener->io, &listener->warning_limit))
        diag(listener->io, DIAG_WARNING, "cannot take a connection on %s: %s",
             listener->address->text, trouble);
}

static void pause_ended(struct io_timer *timer)
{
    struct listener *listener = container_of(timer, struct listener, pause);

    io_submit(listener->io, &listener->request);
}

bool listener_start(struct listener *listener, struct io *io, const struct address *address,
                    bool (*accepted)(struct listener *listener, int handle),
                    struct failure *failure)
{
    *listener = (struct listener){
        .accepted = accepted,
        .io = io,
        .address = address,
        .request = {.done = accept_done, .action = IO_ACCEPT},
        .pause.fire = pause_ended,
    };
    if (!io_listen(io, address, &listener->request.handle, failure))
        return false;
    io_submit(io, &listener->request);
    return true;
}
