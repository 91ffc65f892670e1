#include "client/cache/disk/opener.h"

#include "base/units.h"

enum {
    MISSING_RETRY_MS = 2000,
    FOREIGN_RETRY_MS = 10000,
    HEADERS_BYTES = CACHE_HEADER_STRIDE_BYTES + BLOCK_BYTES,
};

static struct io *io_of(const struct cache_opener *opener)
{
    return opener->device->io;
}

static uint64_t wanted_bytes(const struct cache_opener *opener)
{
    const struct io_disk *disk = &opener->device->disk;
    uint64_t bytes = opener->node->disk_cache_bytes;

    if (disk->handle >= 0 && disk->is_device)
        bytes = min_u64(bytes ? bytes : CONF_DISK_CACHE_BYTES_MAX, disk->size);
    return min_u64(bytes ? bytes : CONF_DISK_CACHE_FILE_BYTES, opener->bytes_max);
}

static void try_later(struct cache_opener *opener)
{
    bool is_foreign = opener->device->trouble == CACHE_FOREIGN;

    opener->state = OPENER_RESTING;
    cache_device_close(opener->device);
    io_timer_set(io_of(opener), &opener->retry,
                 io_now_ms(io_of(opener)) + (is_foreign ? FOREIGN_RETRY_MS : MISSING_RETRY_MS));
}

static void refuse(struct cache_opener *opener, const char *kind)
{
    cache_device_complain(
        opener->device, CACHE_FOREIGN,
        "holds other data (%s) and is no Defer cache, so it was left untouched; "
        "name another `disk_cache`, or remove or zero it if that data is not needed",
        kind);
    try_later(opener);
}

static void run_job(struct cache_opener *opener, enum opener_state state, enum store_action action)
{
    const char *path = opener->device->path;
    /* A missing device must not be replaced by a file in RAM. */
    bool may_create = strncmp(path, "/dev/", 5) != 0 || strncmp(path, "/dev/shm/", 9) == 0;

    opener->state = state;
    opener->job.action = action;
    opener->job.path = path;
    opener->job.flags = IO_OPEN_DIRECT | (may_create ? IO_OPEN_CREATE : 0);
    opener->job.create_bytes = round_down(wanted_bytes(opener), CACHE_SEGMENT_BYTES);
    opener->job.handle = opener->device->disk.handle;
    io_timer_set(io_of(opener), &opener->watchdog,
                 io_now_ms(io_of(opener)) + opener->device->hang_ms);
    opener->driver->submit(opener->driver, &opener->job);
}

static void job_is_late(struct io_timer *timer)
{
    struct cache_opener *opener = container_of(timer, struct cache_opener, watchdog);

    cache_device_complain(
        opener->device, CACHE_HUNG, "has not opened for over %s; %scheck its disk",
        duration_text(opener->device->hang_ms).text,
        opener->state == OPENER_EXAMINING
            ? "a new device is first read whole, to see that it is blank, and otherwise "
            : "");
}

static void run_call(struct cache_opener *opener, enum opener_state state, enum io_action action)
{
    opener->state = state;
    cache_device_transfer(opener->device, &opener->call, action,
                          (struct iovec){opener->buffer, HEADERS_BYTES}, 0);
}

static void finish(struct cache_opener *opener)
{
    opener->state = OPENER_RESTING;
    opener->bytes_max = opener->bytes_max == UINT64_MAX ? opener->layout.bytes : opener->bytes_max;
    cache_device_note_opened(opener->device);
    opener->done(opener);
}

/* Formatting. */

/* The new headers name no checkpoint and no segment, and every nonce is random. So nothing that is
 * left on the disk can be found again. */
static void write_headers(struct cache_opener *opener)
{
    opener->header = (struct cache_header){.bytes = opener->layout.bytes};
    text_copy(opener->header.node, sizeof opener->header.node, opener->node->name);
    memset(opener->buffer, 0, HEADERS_BYTES);
    cache_header_encode(&opener->header, opener->buffer);
    opener->header.sequence++;
    cache_header_encode(&opener->header, opener->buffer + CACHE_HEADER_STRIDE_BYTES);
    run_call(opener, OPENER_WRITING, IO_WRITE);
}

static void use_or_format(struct cache_opener *opener)
{
    if (opener->has_cache && !opener->mismatch) {
        finish(opener);
        return;
    }
    if (opener->mismatch)
        diag(io_of(opener), DIAG_INFO, "emptying the disk cache %s, as %s", opener->device->path,
             opener->mismatch);
    if (opener->device->disk.is_device)
        write_headers(opener);
    else
        run_job(opener, OPENER_EMPTYING, STORE_EMPTY);
}

/* Recognising. */

/* Picks the newer header. One that does not fit the config shows a format that was cut short. */
static size_t take_headers(struct cache_opener *opener)
{
    size_t valid_count = 0;

    for (size_t copy = 0; copy < CACHE_HEADER_COPIES; copy++) {
        struct cache_header header;
        enum cache_header_check check =
            cache_header_decode(&header, opener->buffer + copy * CACHE_HEADER_STRIDE_BYTES);

        opener->has_cache |= check != CACHE_HEADER_ABSENT;
        if (check != CACHE_HEADER_VALID)
            continue;
        if (strcmp(header.node, opener->node->name) != 0)
            opener->mismatch = "it is another node's";
        else if (header.bytes != opener->layout.bytes || opener->device->disk.size < header.bytes)
            opener->mismatch = "it has another size";
        if (valid_count++ == 0 || header.sequence > opener->header.sequence)
            opener->header = header;
    }
    if (opener->has_cache && valid_count == 0)
        opener->mismatch = "it is damaged, or of another version";
    return valid_count;
}

static void opened(struct cache_opener *opener)
{
    const struct store_job *job = &opener->job;

    cache_device_use(opener->device, &job->disk);
    opener->has_cache = false;
    opener->mismatch = NULL;
    if (job->facts.mark.volume_id) {
        refuse(opener, "a volume's backing store");
        return;
    }
    if (job->disk.is_device && job->disk.size < CONF_DISK_CACHE_BYTES_MIN) {
        cache_device_complain(opener->device, CACHE_MISSING, "has only %s; it needs at least %s",
                              size_text(job->disk.size).text,
                              size_text(CONF_DISK_CACHE_BYTES_MIN).text);
        try_later(opener);
        return;
    }
    opener->layout = cache_layout_for(wanted_bytes(opener));
    if (job->disk.is_device && job->disk.size < opener->node->disk_cache_bytes)
        diag(io_of(opener), DIAG_WARNING,
             "the disk cache %s has only %s, which is less than "
             "`disk_cache_size`; using that much",
             opener->device->path, size_text(job->disk.size).text);
    if (job->disk.size >= HEADERS_BYTES)
        run_call(opener, OPENER_READING, IO_READ);
    else
        run_job(opener, OPENER_EXAMINING, STORE_EXAMINE);
}

static void job_ended(struct store_job *job, int result)
{
    struct cache_opener *opener = container_of(job, struct cache_opener, job);

    io_timer_cancel(io_of(opener), &opener->watchdog);
    if (result < 0) {
        cache_device_complain(opener->device, CACHE_MISSING,
                              "cannot be used: %s. It is used once that is fixed",
                              job->failure.text);
        try_later(opener);
    } else if (opener->state == OPENER_OPENING) {
        opened(opener);
    } else if (opener->state == OPENER_EMPTYING) {
        write_headers(opener);
    } else if (job->signature[0] || !(opener->has_cache || job->facts.is_blank)) {
        refuse(opener, job->signature[0] ? job->signature : "of no known kind");
    } else {
        use_or_format(opener);
    }
}

static void call_ended(struct cache_call *call, int result)
{
    struct cache_opener *opener = container_of(call, struct cache_opener, call);

    if (result < 0)
        try_later(opener);
    else if (opener->state == OPENER_WRITING)
        run_call(opener, OPENER_SYNCING, IO_SYNC);
    else if (opener->state == OPENER_SYNCING)
        finish(opener);
    /* If another program has formatted the disk, a header may have survived. A cache whose headers
     * and the zeros between them are intact is not examined, because the blocks in it can contain
     * signatures. */
    else if (take_headers(opener) == CACHE_HEADER_COPIES &&
             bytes_are_zero(opener->buffer + BLOCK_BYTES, CACHE_HEADER_STRIDE_BYTES - BLOCK_BYTES))
        use_or_format(opener);
    else
        run_job(opener, OPENER_EXAMINING, STORE_EXAMINE);
}

static void retry(struct io_timer *timer)
{
    cache_opener_start(container_of(timer, struct cache_opener, retry));
}

void cache_opener_start(struct cache_opener *opener)
{
    cache_device_close(opener->device);
    run_job(opener, OPENER_OPENING, STORE_INSPECT);
}

void cache_opener_init(struct cache_opener *opener, const struct conf_node *node,
                       struct store_driver *driver, struct cache_device *device, uint8_t *buffer)
{
    *opener = (struct cache_opener){.node = node,
                                    .driver = driver,
                                    .device = device,
                                    .bytes_max = UINT64_MAX,
                                    .job.done = job_ended,
                                    .call.done = call_ended,
                                    .retry.fire = retry,
                                    .watchdog.fire = job_is_late};
    opener->buffer = buffer;
}
