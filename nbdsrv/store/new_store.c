#include "nbdsrv/store/new_store.h"

#include "base/diag.h"

static struct new_store *create(struct io *io, const struct conf_volume *volume, bool may_create)
{
    struct new_store *store = io_allocate(io, sizeof *store);

    *store = (struct new_store){
        .facts.identity.type = STORE_NBD, .handle = -1, .io = io, .volume = *volume};
    store->job = (struct store_job){.action = STORE_INSPECT,
                                    .path = store->volume.backing,
                                    .flags = new_store_open_flags(volume, may_create),
                                    .create_bytes = volume->size,
                                    .handle = -1};
    return store;
}

static void file_opened(struct store_job *job, int result)
{
    struct new_store *store = container_of(job, struct new_store, job);

    store->result = result;
    if (result < 0)
        return;
    store->backing = backing_file_create(store->io);
    store->facts = job->facts;
    store->handle = job->disk.handle;
    backing_file_use(store->backing, &job->disk);
    if (store->is_abandoned)
        store->backing->close(store->backing);
}

struct new_store *new_store_open(struct io *io, struct store_driver *driver,
                                 const struct conf_volume *volume, bool may_create,
                                 struct failure *failure)
{
    struct new_store *store = create(io, volume, may_create);

    if (volume->backing_kind == BACKING_NBD) {
        store->backing = backing_open_nbd(io, driver, volume, failure);
        store->facts.size = store->backing ? store->backing->size : 0;
        return store->backing ? store : NULL;
    }
    file_opened(&store->job, driver->call(driver, &store->job));
    if (store->backing)
        return store;
    failure_set(failure, "%s%s", store->job.failure.text,
                may_create || !volume->size
                    ? ""
                    : "; nbdsrv creates no store for a volume that it knows, so mount its file "
                      "system, or make the file with `truncate -s`");
    return NULL;
}

static void ignore(void *user)
{
    (void)user;
}

struct new_store *new_store_begin(struct io *io, struct store_driver *driver,
                                  const struct conf_volume *volume)
{
    struct new_store *store = create(io, volume, true);

    if (volume->backing_kind == BACKING_NBD) {
        store->backing = backing_start_nbd(io, driver, &store->volume, 0, true);
        store->backing->reset = store->backing->grown = ignore;
        return store;
    }
    store->result = 1;
    store->job.done = file_opened;
    driver->submit(driver, &store->job);
    return store;
}

static int poll_nbd(struct new_store *store, struct failure *failure)
{
    const struct backing *backing = store->backing;

    store->facts.size = backing->size;
    if (backing->connection == BACKING_CONNECTED)
        return 0;
    if (backing->connection == BACKING_CONNECTING)
        return 1;
    failure_set(failure, "cannot use %s: %s%s", store->volume.backing, backing->cause,
                backing->connection == BACKING_AWAY ? "; start that NBD server first" : "");
    return -1;
}

int new_store_poll(struct new_store *store, struct failure *failure)
{
    if (store->volume.backing_kind == BACKING_NBD)
        return poll_nbd(store, failure);
    if (store->result >= 0)
        return store->result;
    *failure = store->job.failure;
    return -1;
}

void new_store_abandon(struct new_store *store)
{
    store->is_abandoned = true;
    if (store->backing)
        store->backing->close(store->backing);
}
