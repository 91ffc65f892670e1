/*
 * A node's write-ahead log, shared by all the streams that the node holds. It batches waiting
 * checkpoints and the extents that garbage collection moves into commits, and writes one commit at
 * a time.
 *
 * A failed commit is retried until it succeeds. Nothing in it is reported as logged before that.
 */
#pragma once

#include "base/diag.h"
#include "cluster/status.h"
#include "logging/wal/collector.h"
#include "logging/wal/log_user.h"

enum {
    LOG_DROPS_MAX = 2048,
};

struct log {
    struct ring ring;
    bool is_failing; /* from an I/O error or a hang until the next commit that succeeds */
    bool has_found_damage;

    const char *path;
    struct counters *counters;
    struct io_task *watcher; /* runs when `is_failing` changes, and when reads are free again */
    struct io_task pump;
    struct io_timer retry, idle, watchdog;
    uint64_t hang_ms, attempt_ms; /* `attempt_ms`: when the write in flight began */
    int error;                    /* the most recent error */
    bool is_hung;
    bool has_begun, is_writing, has_write_error, wants_commit;
    bool is_last_commit_empty;       /* an empty commit has followed the last one with entries */
    struct list waiting, committing; /* of struct log_user */
    struct list moved;               /* of struct extent */
    size_t drop_count;
    uint64_t drops[LOG_DROPS_MAX];
    struct collector collector;
    struct commit commit;
    struct diag_limit warning_limit;
};

/* Reserves the pages for one commit, for reads and for garbage collection. */
void log_reserve_pages(struct page_pool *pages);

/* Needs `ring` to be initialised. The path must outlive the log. A write that takes `hang_ms`
 * counts as hung. */
void log_init(struct log *log, const char *path, uint64_t hang_ms, struct counters *counters,
              struct io_task *watcher);

/* Sets `health`, unless the log is healthy. */
void log_check_health(const struct log *log, struct health *health);

/* Sets the salt and the previous header's checksum for the next frame. */
void log_set_chain(struct log *log, uint64_t salt, uint32_t previous_crc);

/* Allows writes. Nothing is written before this call, so a log that the cluster refuses stays
 * unchanged. `cluster_id` may be 0. */
void log_begin(struct log *log, uint64_t cluster_id);

/* Logs the user's pending checkpoint, and then calls its `checkpoint_logged`. */
void log_add_checkpoint(struct log *log, struct log_user *user);

/* Tells the log that extents were freed, which may make room for a waiting checkpoint. */
void log_note_clean(struct log *log);

/* Forgets the stream, and adds a drop record for it to the next commit. */
void log_drop(struct log *log, struct log_user *user);

/* For shutdown: starts at once the empty commit that proves the previous commit durable. Returns
 * whether nothing is left to write. */
bool log_settle(struct log *log);
