/*
 * A node's log, shared by all the streams that it holds. It gathers the cuts that are waiting and
 * what collection has to copy into one commit after another.
 *
 * A commit that fails is written again until it succeeds, so nothing that it covers is ever called
 * logged before that.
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
    uint64_t hang_ms, attempt_ms; /* when the write in flight began */
    int error;                    /* the last */
    bool is_hung;
    bool has_begun, is_writing, has_write_error, wants_commit;
    bool is_vouched_for;             /* an empty commit has followed the last one with entries */
    struct list waiting, committing; /* users */
    struct list moved;               /* extents */
    size_t drop_count;
    uint64_t drops[LOG_DROPS_MAX];
    struct collector collector;
    struct commit commit;
    struct diag_limit complaints;
};

/* For a commit, the reads and collection. */
void log_reserve_pages(struct page_pool *pages);

/* Needs `ring` to be initialised. The path must outlive the log. A write that takes `hang_ms`
 * counts as hung. */
void log_init(struct log *log, const char *path, uint64_t hang_ms, struct counters *counters,
              struct io_task *watcher);

/* Sets `health`, unless the log is well. */
void log_check_health(const struct log *log, struct health *health);

/* Says what the next frame is to carry. */
void log_set_chain(struct log *log, uint64_t salt, uint32_t previous_crc);

/* It writes nothing before this, so a log that the cluster refuses stays as it was. The id may be
 * 0. */
void log_begin(struct log *log, uint64_t cluster_id);

/* Logs the user's pending cut, and then calls its `checkpoint_logged`. */
void log_add_checkpoint(struct log *log, struct log_user *user);

/* Some extents have died, which may be the room that a cut is waiting for. */
void log_note_clean(struct log *log);

/* Forgets the stream, and notes in the next commit that it is gone. */
void log_drop(struct log *log, struct log_user *user);

/* For a process that is stopping: has the empty commit follow at once that vouches for the last.
 * Returns whether nothing is left to write. */
bool log_settle(struct log *log);
