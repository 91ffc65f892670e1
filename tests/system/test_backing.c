/* The NBD backing store on a real ring, in this process. */
#include "base/uring.h"
#include "nbdsrv/backing.h"
#include "tests/system/rig.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

RIG_SUITE(backing);

static const struct io_driver *real_driver;
static int ready_handle;
static struct backing *backing;
static struct op flush = {.kind = OP_FLUSH};
static struct io *io;

/* The first poll fires with nothing to read, as one does whose wake-up comes late. */
static void submit_first_poll_elsewhere(struct io *ring, struct io_request *request)
{
    int handle = request->handle;

    cr_assert_eq(request->action, IO_POLL);
    request->handle = ready_handle;
    ring->driver = real_driver;
    io_submit(ring, request);
    request->handle = handle;
}

static void ended(void *context, int result)
{
    (void)context;
    io_stop(io, result);
}

static void send_flush(struct io_timer *timer)
{
    (void)timer;
    backing->submit(backing, &flush, NULL);
}

static void give_up(struct io_timer *timer)
{
    (void)timer;
    io_stop(io, -ETIMEDOUT);
}

Test(backing, a_poll_that_fires_for_nothing_does_not_stall_the_store)
{
    struct io_timer start = {.fire = send_flush}, patience = {.fire = give_up};
    struct failure failure;
    struct io_driver driver;

    rig_nbdkit("memory 1M");
    rig_configure(1, "", SMALL_NODE, NBDKIT_VOLUME);
    io = uring_create("test", &failure);
    cr_assert_not_null(io, "%s", failure.text);
    ready_handle = open("/dev/zero", O_RDONLY | O_CLOEXEC);
    real_driver = io->driver;
    driver = *real_driver;
    driver.submit = submit_first_poll_elsewhere;
    io->driver = &driver;
    backing = backing_open_nbd(io, rig_scratch()->conf.volumes, &failure);
    cr_assert_not_null(backing, "%s", failure.text);
    backing->ended = ended;
    io_timer_set(io, &start, io_now_ms(io) + 100);
    io_timer_set(io, &patience, io_now_ms(io) + 20000);
    cr_expect_eq(uring_run(io), 0);
    cr_expect_eq(io->driver, real_driver);
    backing->close(backing);
    uring_destroy(io);
    close(ready_handle);
}
