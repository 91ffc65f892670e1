/* Tests the NBD backing store in this process, on a real io_uring. */
#include "base/io/uring.h"
#include "host/store/worker.h"
#include "nbdsrv/store/backing.h"
#include "tests/system/rig.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

RIG_SUITE(backing);

static const struct io_driver *real_driver;
static int ready_handle;
static struct backing *backing;
static struct op flush = {.kind = OP_FLUSH};
static struct io *io;

/* Makes the first poll complete with nothing to read, as happens after a late wake-up. */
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

static void open_store(void)
{
    struct failure failure;

    rig_nbdkit("memory 1M");
    rig_configure(1, "", SMALL_NODE, NBDKIT_VOLUME);
    io = uring_create("test", &failure);
    cr_assert_not_null(io, "%s", failure.text);
    backing = backing_open_nbd(io, store_worker_create(io), rig_scratch()->conf.volumes, &failure);
    cr_assert_not_null(backing, "%s", failure.text);
}

Test(backing, a_poll_that_fires_for_nothing_does_not_stall_the_store)
{
    struct io_timer start = {.fire = send_flush}, timeout = {.fire = give_up};
    struct io_driver driver;

    open_store();
    ready_handle = open("/dev/zero", O_RDONLY | O_CLOEXEC);
    real_driver = io->driver;
    driver = *real_driver;
    driver.submit = submit_first_poll_elsewhere;
    io->driver = &driver;
    backing->ended = ended;
    io_timer_set(io, &start, io_now_ms(io) + 100);
    io_timer_set(io, &timeout, io_now_ms(io) + 20000);
    cr_expect_eq(uring_run(io), 0);
    cr_expect_eq(io->driver, real_driver);
    backing->close(backing);
    uring_destroy(io);
    close(ready_handle);
}

static int pending_count, reset_count;

static void count_down(void *context, int result)
{
    (void)context;
    if (--pending_count == 0 || result < 0)
        io_stop(io, result);
}

static void count_reset(void *user)
{
    (void)user;
    reset_count++;
}

static void run_reads(struct op *read, int count)
{
    for (pending_count = 0; pending_count < count; pending_count++)
        backing->submit(backing, read, NULL);
    cr_assert_eq(uring_run(io), 0);
}

static void run_briefly(void)
{
    struct io_timer end = {.fire = give_up};

    io_timer_set(io, &end, io_now_ms(io) + 10);
    uring_run(io);
}

static int newest_socket(void)
{
    struct stat status;
    int handle = 200;

    while (handle > 0 && (fstat(handle, &status) != 0 || !S_ISSOCK(status.st_mode)))
        handle--;
    return handle;
}

Test(backing, the_loss_of_a_spare_connection_that_holds_no_write_loses_nothing)
{
    struct op read = {.kind = OP_READ, .length = BLOCK_BYTES};
    struct page_pool pages;

    open_store();
    page_pool_init(&pages, io, 1);
    op_add_pages(&read, &pages);
    backing->ended = count_down;
    backing->reset = count_reset;
    run_reads(&read, BACKING_WIDTH);
    AWAIT((run_briefly(), backing->width > BACKING_WIDTH));
    shutdown(newest_socket(), SHUT_RDWR);
    AWAIT((run_briefly(), backing->width == BACKING_WIDTH));
    cr_expect_eq(reset_count, 0);
    shutdown(newest_socket(), SHUT_RDWR);
    AWAIT((run_briefly(), reset_count == 1));
    backing->close(backing);
    uring_destroy(io);
}
