#include "base/io/uring.h"
#include "base/units.h"
#include "ctl/ctl.h"
#include "recovery/log_file.h"

#include <inttypes.h>
#include <stdio.h>

static void print_streams(const struct streams *streams)
{
    printf("streams:  %zu\n", streams->pool.used);
    LIST_EACH (stream, &streams->all, struct stream, link) {
        printf("  epoch %" PRIu64 " of volume %016" PRIx64 ": %s in %" PRIu64
               " extents, up to %scut %" PRIu64,
               stream->replica_id, stream->volume_id, size_text(stream->logged.bytes).text,
               stream->logged.count, stream_is_final(stream) ? "final " : "",
               stream_logged_sequence(stream));
        if (stream->logged.gap_count)
            printf("; it lacks the data of %s", size_text(stream->logged.gap_bytes).text);
        printf("\n");
    }
}

static int inspect(struct invocation *call, struct io *io)
{
    struct log *log = io_allocate(io, sizeof *log);
    struct log_file file;
    struct streams streams;
    struct failure failure;
    struct scan scan;

    if (!log_file_open(&file, io, call->arguments[0], IO_OPEN_READ_ONLY, NULL, 0, &failure))
        return cli_fail(&call->cli, "%s", failure.text);
    ring_init(&log->ring, io, NULL, file.disk.handle, file.superblock.ring_blocks);
    log_init(log, file.path, 0, NULL, NULL);
    streams_init(&streams, io, log, 0, 1, SIZE_MAX);
    if (!scan_log(&scan, &streams, &file.superblock, &failure))
        return cli_fail(&call->cli, "log %s: %s", file.path, failure.text);
    text_sanitize(file.superblock.node);
    printf("node:     %s\ncluster:  %016" PRIx64 "\nformat:   %d\nsize:     %s, %s in use\n",
           file.superblock.node, scan.cluster_id, LOG_VERSION, size_text(log_file_size(&file)).text,
           size_text((log->ring.head - log->ring.tail) * BLOCK_BYTES).text);
    printf("frames:   %" PRIu64 " in %" PRIu64 " commits%s\n", scan.frame_count, scan.commit_count,
           scan.has_torn_tail && !scan.is_damaged ? ", then a torn one, which is dropped" : "");
    if (scan.is_damaged)
        return cli_fail(&call->cli,
                        "the log is damaged at byte %" PRIu64 ", so none of it can be used",
                        scan.damage_offset);
    print_streams(&streams);
    if (scan.damaged_blocks)
        return cli_fail(&call->cli, "the log has %" PRIu64 " damaged data blocks",
                        scan.damaged_blocks);
    printf("The log is sound.\n");
    return 0;
}

int ctl_log(struct invocation *call)
{
    struct failure failure;
    struct io *io = uring_create("deferctl", &failure);
    int exit_code;

    if (!io)
        return cli_fail(&call->cli, "%s", failure.text);
    exit_code = inspect(call, io);
    uring_destroy(io);
    return exit_code;
}
