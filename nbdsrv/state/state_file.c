#include "nbdsrv/state/state_file.h"

#include "base/units.h"

#include <errno.h>
#include <stdio.h>

#define STATE_MAGIC 0x4465666572537461 /* "DeferSta" */

enum {
    COPIES = 2,
    RETRY_MS = 200,
};

enum copy_check {
    CHECK_GOOD,
    CHECK_BLANK,
    CHECK_BAD,
    CHECK_NEWER,
    CHECK_UNREADABLE,
};

static enum copy_check read_copy(struct state_file *file, uint64_t copy, uint64_t *generation)
{
    uint64_t offset = copy * STATE_COPY_BYTES;
    struct decoder header;
    uint32_t version, crc, extension_crc;
    uint8_t *blob = file->bytes + BLOCK_BYTES;

    if (io_call(file->io, IO_READ, file->disk.handle, file->bytes, BLOCK_BYTES, offset) < 0)
        return CHECK_UNREADABLE;
    if (bytes_are_zero(file->bytes, BLOCK_BYTES))
        return CHECK_BLANK;
    header = checksummed_open(file->bytes);
    version = decode_u32(&header);
    if (decode_u64(&header) != STATE_MAGIC || header.failed)
        return CHECK_BAD;
    if (version > STATE_VERSION)
        return CHECK_NEWER;
    *generation = decode_u64(&header);
    file->length = decode_u32(&header);
    crc = decode_u32(&header);
    file->extension_length = decode_u32(&header);
    extension_crc = decode_u32(&header);
    if (file->length == 0 || file->length + file->extension_length > STATE_BYTES_MAX)
        return CHECK_BAD;
    if (io_call(file->io, IO_READ, file->disk.handle, blob,
                round_up(file->length + file->extension_length, BLOCK_BYTES),
                offset + BLOCK_BYTES) < 0)
        return CHECK_UNREADABLE;
    return crc32c(blob, file->length) == crc &&
                   (file->extension_length == 0 ||
                    crc32c(blob + file->length, file->extension_length) == extension_crc)
               ? CHECK_GOOD
               : CHECK_BAD;
}

static bool load(struct state_file *file, struct failure *failure)
{
    uint64_t generations[COPIES] = {0};
    enum copy_check checks[COPIES];
    unsigned best;

    for (unsigned i = 0; i < COPIES; i++)
        checks[i] = read_copy(file, i, &generations[i]);
    if (checks[0] == CHECK_NEWER || checks[1] == CHECK_NEWER)
        return FAIL(failure, "%s was written by a newer release; run that one", file->path);
    best = checks[1] == CHECK_GOOD && (checks[0] != CHECK_GOOD || generations[1] > generations[0]);
    if (checks[best] == CHECK_GOOD && read_copy(file, best, &file->generation) == CHECK_GOOD) {
        file->next_copy = 1 - best;
        return true;
    }
    /* The state is empty if the first save, which starts with copy 0, never reached copy 1. */
    file->length = file->extension_length = 0;
    return (checks[1] == CHECK_BLANK && (checks[0] == CHECK_BLANK || checks[0] == CHECK_BAD)) ||
           FAIL(failure,
                "both copies in %s are damaged or unreadable; without it, no log can be replayed",
                file->path);
}

static struct encoder begin(struct state_backend *backend)
{
    return encoder_of(container_of(backend, struct state_file, backend)->bytes + BLOCK_BYTES,
                      STATE_BYTES_MAX);
}

static void finish_blob(struct state_file *file, const struct encoder *blob)
{
    size_t blob_length = (size_t)(blob->at - file->bytes) - BLOCK_BYTES;
    struct encoder header = checksummed_begin(file->bytes), extension = *blob;

    if (file->extend)
        file->extend(file, &extension);
    file->extension_length = (size_t)(extension.at - blob->at);
    encode_u32(&header, STATE_VERSION);
    encode_u64(&header, STATE_MAGIC);
    encode_u64(&header, ++file->generation);
    encode_u32(&header, (uint32_t)blob_length);
    encode_u32(&header, crc32c(file->bytes + BLOCK_BYTES, blob_length));
    encode_u32(&header, (uint32_t)file->extension_length);
    encode_u32(&header, crc32c(blob->at, file->extension_length));
    checksummed_finish(file->bytes);
    file->length = BLOCK_BYTES + round_up(blob_length + file->extension_length, BLOCK_BYTES);
    file->copies_left = COPIES;
}

static uint64_t next_offset(const struct state_file *file)
{
    return (uint64_t)file->next_copy * STATE_COPY_BYTES;
}

static void copy_saved(struct state_file *file)
{
    file->next_copy = 1 - file->next_copy;
    file->copies_left--;
}

void state_file_check_health(const struct state_file *file, struct health *health)
{
    if (file->is_hung)
        health_set(health, HEALTH_HUNG,
                   "a write to %s has had no answer for over %s, so no stream can open or close; "
                   "check its disk",
                   file->path, duration_text(file->hang_ms).text);
    else if (file->error)
        health_set(health, health_of_write_error(file->error),
                   "cannot write %s (%s), so no stream can open or close; check its disk",
                   file->path, strerror(-file->error));
}

static void hung(struct io_timer *timer)
{
    struct state_file *file = container_of(timer, struct state_file, watchdog);
    struct health health;

    file->is_hung = true;
    state_file_check_health(file, &health);
    diag(file->io, DIAG_ERROR, "%s", health.advice.text);
}

static void submit(struct state_file *file)
{
    io_timer_set(file->io, &file->watchdog, io_now_ms(file->io) + file->hang_ms);
    io_submit(file->io, &file->request);
}

static void write_copy(struct io_timer *timer);

static void step_done(struct io_request *request, int result)
{
    struct state_file *file = container_of(request, struct state_file, request);

    io_timer_cancel(file->io, &file->watchdog);
    if (result < 0) {
        file->error = result;
        file->is_hung = false;
        if (diag_is_due(file->io, &file->warning_limit))
            diag(file->io, DIAG_ERROR, "cannot write %s: %s; check its disk; trying again",
                 file->path, strerror(-result));
        io_timer_set(file->io, &file->retry, io_now_ms(file->io) + RETRY_MS);
        return;
    }
    if (request->action == IO_WRITE) {
        request->action = IO_SYNC;
        submit(file);
        return;
    }
    copy_saved(file);
    if (file->copies_left > 0) {
        write_copy(&file->retry);
        return;
    }
    if (file->error || file->is_hung)
        diag(file->io, DIAG_INFO, "%s takes writes again", file->path);
    file->error = 0;
    file->is_hung = false;
    file->backend.saved(file->backend.user);
}

static void write_copy(struct io_timer *timer)
{
    struct state_file *file = container_of(timer, struct state_file, retry);

    file->part = (struct iovec){file->bytes, file->length};
    file->request = (struct io_request){.done = step_done,
                                        .action = IO_WRITE,
                                        .handle = file->disk.handle,
                                        .parts = &file->part,
                                        .part_count = 1,
                                        .offset = next_offset(file)};
    submit(file);
}

static void save(struct state_backend *backend, const struct encoder *blob)
{
    struct state_file *file = container_of(backend, struct state_file, backend);

    finish_blob(file, blob);
    write_copy(&file->retry);
}

bool state_file_save_now(struct state_file *file, const struct encoder *blob,
                         struct failure *failure)
{
    for (finish_blob(file, blob); file->copies_left > 0; copy_saved(file)) {
        int result = io_call(file->io, IO_WRITE, file->disk.handle, file->bytes, file->length,
                             next_offset(file));

        if (result == 0)
            result = io_call(file->io, IO_SYNC, file->disk.handle, NULL, 0, 0);
        if (result < 0)
            return FAIL(failure, "cannot write %s: %s", file->path, strerror(-result));
    }
    return true;
}

bool state_file_open(struct state_file *file, struct io *io, const char *folder,
                     struct decoder *blob, struct decoder *extension, struct failure *failure)
{
    int result;

    file->backend.begin = begin;
    file->backend.save = save;
    file->io = io;
    file->retry.fire = write_copy;
    file->watchdog.fire = hung;
    file->bytes = io_allocate_blocks(io, STATE_COPY_BYTES / BLOCK_BYTES);
    snprintf(file->path, sizeof file->path, "%s/state", folder);
    if (!io_open(io, file->path, IO_OPEN_CREATE | IO_OPEN_DIRECT,
                 (uint64_t)COPIES * STATE_COPY_BYTES, &file->disk, failure))
        return false;
    if (file->disk.size != (uint64_t)COPIES * STATE_COPY_BYTES)
        return FAIL(failure, "%s is no state file of Defer; name another `state_dir`", file->path);
    /* A process that was killed may have left a copy that can be read but is not durable. */
    result = io_call(io, IO_SYNC, file->disk.handle, NULL, 0, 0);
    if (result < 0)
        return FAIL(failure, "cannot sync %s: %s", file->path, strerror(-result));
    if (!load(file, failure))
        return false;
    io_make_private(io, file->disk.handle);
    *blob = decoder_of(file->bytes + BLOCK_BYTES, file->length);
    *extension = decoder_of(file->bytes + BLOCK_BYTES + file->length, file->extension_length);
    return true;
}
