#include "nbdsrv/coordinator/changes/map_file.h"

#include <inttypes.h>
#include <isa-l/crc64.h>
#include <stdio.h>

static struct map_file *file_of(struct map_storage *storage)
{
    return container_of(storage, struct map_file, storage);
}

static void request_done(struct io_request *request, int result);

static void submit(struct map_file *file, enum io_action action, size_t first, size_t count)
{
    struct map_file_request *slot = &file->requests[file->pending_count++];

    slot->file = file;
    slot->part = (struct iovec){block_list_at(file->blocks, first), count * BLOCK_BYTES};
    slot->request = (struct io_request){
        .done = request_done,
        .action = action,
        .handle = file->handle,
        .parts = &slot->part,
        .part_count = action != IO_SYNC,
        .offset = (uint64_t)file->blocks->numbers[first] * BLOCK_BYTES,
        .is_durable = action == IO_WRITE && count == file->blocks->count,
    };
    file->needs_sync = action == IO_WRITE && !slot->request.is_durable;
    io_submit(file->table->io, &slot->request);
}

static void request_done(struct io_request *request, int result)
{
    struct map_file *file = container_of(request, struct map_file_request, request)->file;
    struct failure failure;

    file->error = result < 0 ? result : file->error;
    if (--file->pending_count > 0)
        return;
    if (file->needs_sync && !file->error) {
        submit(file, IO_SYNC, 0, 0);
        return;
    }
    if (file->error) {
        failure_set(&failure, "cannot %s its change map %s: %s", file->is_write ? "write" : "read",
                    file->path, strerror(-file->error));
        io_close_store(file->table->io, file->handle);
        file->handle = -1;
    }
    file->storage.transferred(file->storage.user, file->error ? &failure : NULL);
}

/* Each run of consecutive blocks is one request. */
static void start(struct map_file *file)
{
    const struct block_list *blocks = file->blocks;

    file->error = 0;
    for (size_t first = 0, end = 1; first < blocks->count; first = end++) {
        while (end < blocks->count && blocks->numbers[end] == blocks->numbers[end - 1] + 1)
            end++;
        submit(file, file->is_write ? IO_WRITE : IO_READ, first, end - first);
    }
}

static void opened(struct store_job *job, int result)
{
    struct map_file *file = container_of(job, struct map_file, opening);

    if (result < 0) {
        failure_prefix(&job->failure, "cannot use its change map");
        file->storage.transferred(file->storage.user, &job->failure);
        return;
    }
    file->handle = job->disk.handle;
    start(file);
}

static void transfer(struct map_storage *storage, bool is_write, const struct block_list *blocks)
{
    struct map_file *file = file_of(storage);

    if (!file->requests)
        file->requests = io_allocate(file->table->io, BLOCK_LIST_MAX * sizeof *file->requests);
    file->blocks = blocks;
    file->is_write = is_write;
    if (file->handle >= 0) {
        start(file);
        return;
    }
    file->opening = (struct store_job){.done = opened,
                                       .action = STORE_INSPECT,
                                       .path = file->path,
                                       .flags = IO_OPEN_CREATE | IO_OPEN_DIRECT,
                                       .create_bytes = file->file_bytes,
                                       .handle = -1};
    file->driver->submit(file->driver, &file->opening);
}

static void record_term(struct map_storage *storage, uint64_t term)
{
    struct map_file *file = file_of(storage);

    if (term != file->term)
        file->awaited_save = stream_table_save(file->table);
    file->term = term;
}

static bool has_recorded(struct map_storage *storage)
{
    return stream_table_has_saved(file_of(storage)->table, file_of(storage)->awaited_save);
}

void map_file_init(struct map_file *file, struct stream_table *table, struct store_driver *driver,
                   const char *folder, const char *volume, uint64_t file_bytes, uint64_t term)
{
    *file = (struct map_file){
        .storage = {.transfer = transfer, .record_term = record_term, .has_recorded = has_recorded},
        .term = term,
        .table = table,
        .driver = driver,
        .file_bytes = file_bytes,
        .handle = -1,
    };
    /* A volume's name may have any character, so the file is named by its hash. */
    snprintf(file->path, sizeof file->path, "%s/changes-%016" PRIx64, folder,
             crc64_ecma_refl(0, (const unsigned char *)volume, strlen(volume)));
}
