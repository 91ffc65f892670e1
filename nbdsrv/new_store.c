#include "nbdsrv/new_store.h"

#include "base/diag.h"

static bool open_file(struct new_store *store, struct io *io, struct store_driver *driver,
                      const struct conf_volume *volume, bool may_create, struct failure *failure)
{
    struct store_job job = {.action = STORE_INSPECT,
                            .path = volume->backing,
                            .flags = (volume->read_only ? IO_OPEN_READ_ONLY : 0) |
                                     (may_create && volume->size ? IO_OPEN_CREATE : 0),
                            .create_bytes = volume->size,
                            .handle = -1};

    if (driver->call(driver, &job) < 0)
        return FAIL(failure, "%s%s", job.failure.text,
                    may_create || !volume->size
                        ? ""
                        : "; nbdsrv creates no store for a volume that it knows, so mount its file "
                          "system, or make the file with `truncate -s`");
    *store = (struct new_store){backing_file_create(io), job.facts, job.disk.handle};
    backing_file_use(store->backing, &job.disk);
    if (job.facts.format)
        diag(io, DIAG_WARNING, STORE_FORMAT_WARNING, volume->name, volume->backing,
             job.facts.format, job.facts.format);
    return true;
}

bool new_store_open(struct new_store *store, struct io *io, struct store_driver *driver,
                    const struct conf_volume *volume, bool may_create, struct failure *failure)
{
    if (volume->backing_kind != BACKING_NBD)
        return open_file(store, io, driver, volume, may_create, failure);
    *store =
        (struct new_store){backing_open_nbd(io, volume, failure), {.identity.type = STORE_NBD}, -1};
    if (store->backing)
        store->facts.size = store->backing->size;
    return store->backing != NULL;
}
