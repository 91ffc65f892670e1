/*
 * One node's copy of a stream. Writer and keeper apply the same records to the same structure.
 *
 * It has three layers, the newest on top:
 *
 *     open     the records since the last cut; overwrites collapse here
 *     frozen   the cut that is being logged
 *     logged   all earlier cuts, less what has been released
 *
 * Other modules may read its fields. They set only `watcher`.
 */
#pragma once

#include "base/budget.h"
#include "logging/stream/credit.h"
#include "logging/stream/extent_map.h"
#include "logging/wal/log.h"

enum {
    STREAM_WINDOW_MAX = 2048,
    /* In one cut. An owner makes half as many, which leaves its keeper room to lag. */
    STREAM_CLEAN_RECORDS_MAX = 512,
};

struct checkpoint {
    struct extent_map map;
    struct list clean_records;
    uint64_t clean_count;
    uint64_t cleaned_extents, cleaned_data; /* a scan finds them until this cut is logged */
    uint64_t sequence;
    bool is_final;  /* no write follows it, so its log alone has every answered write */
    uint32_t block; /* of its entry in the log */
};

/* What one volume's streams take together. */
struct volume_usage {
    size_t stream_count;
    struct charge charge;
    struct op_load sweep_load, urgent_load; /* of destage */
};

/* The copies that a node holds, and what they share. */
struct streams {
    struct io *io;
    struct log *log; /* NULL without one */
    struct list all;
    struct pool pool, extents, usages;
    struct credit_pool credit;
};

enum checkpoint_state {
    CHECKPOINT_NONE, /* `frozen` is empty */
    CHECKPOINT_HELD, /* `frozen` has a cut that the log has not been given yet */
    CHECKPOINT_LOGGING,
};

struct stream {
    struct streams *streams;
    struct list link;
    uint64_t replica_id, volume_id;
    struct volume_usage *usage;
    enum medium medium;
    struct io_task *watcher; /* runs when a cut is logged, room comes free or data is lost */

    struct checkpoint open, frozen;
    struct extent_map logged;
    enum checkpoint_state checkpoint_state;
    uint64_t damage_count; /* extents whose data the log has lost while this process ran */
    uint64_t absent_count; /* blocks of which a keeper has only the parity */
    bool is_beyond_repair; /* one of those will never come back */
    uint64_t last_sequence;
    struct extent marker; /* the last logged cut, as the log has it; `sequence` is 0 before it */

    struct log_user log_user;
    struct credit_account account;
};

void streams_reserve_pages(struct page_pool *pages, uint64_t ram_pages);

/* `ram_pages` bounds the data in RAM, and `expected` is how many streams are to share it.
 * There is room for `limit` at most. */
void streams_init(struct streams *streams, struct io *io, struct log *log, uint64_t ram_pages,
                  uint64_t expected, size_t limit);

struct stream *streams_find(const struct streams *streams, uint64_t replica_id);

/* With several writable volumes, each gets only a share of the log and the RAM. */
void streams_set_volume_count(struct streams *streams, size_t writable_count);

/* The task runs whenever `credit.used.pages` has changed. */
void streams_watch_ram(struct streams *streams, struct io_task *watcher);

/* Runs every stream's watcher. */
void streams_wake(struct streams *streams);

/* Returns NULL if the node holds too many. */
struct stream *stream_new(struct streams *streams, uint64_t replica_id, uint64_t volume_id,
                          enum medium medium);
void stream_drop(struct stream *stream);

/* Takes one credit. */
void stream_write(struct stream *stream, const struct record *record);

/* Takes effect at once, and goes to the log with the next cut. */
void stream_mark_clean(struct stream *stream, const struct record *clean);

/* Raises `last_sequence`. */
void stream_advance(struct stream *stream, uint64_t sequence);

/* Freezes the open layer. Only with CHECKPOINT_NONE, and not for MEDIUM_GAPS. */
void stream_checkpoint(struct stream *stream, bool is_final);

/* The same in two steps. */
void stream_freeze(struct stream *stream, bool is_final);
void stream_log_frozen(struct stream *stream);

/* For MEDIUM_GAPS: the writer has logged everything up to `sequence`. */
void stream_forget_data(struct stream *stream, uint64_t sequence);

/* For a copy that no writer feeds any more: each call takes a step towards having all of it in the
 * log, under a final cut. Returns whether that is so. */
bool stream_seal(struct stream *stream);

/* These are credit.h's calls for the stream. */
uint64_t stream_top_up(struct stream *stream);
void stream_withdraw_credit(struct stream *stream);
bool stream_is_crowded(const struct stream *stream);

/* For a keeper under parity: it has only the parity of one more block, it has a block again or no
 * longer needs it, or one will never come back. */
void stream_note_absent(struct stream *stream);
void stream_note_present(struct stream *stream);
void stream_note_unrecoverable(struct stream *stream);

/* For the scan. stream_end_replay() books what was replayed. stream_forget() drops a stream that
 * needs no record of that. */
void stream_end_replay(struct stream *stream);
void stream_forget(struct stream *stream);
void stream_replay(struct stream *stream, const struct entry *entry, uint32_t block);
void stream_unplace(struct extent *extent);

/* The newest extent at `offset`, or NULL; `*end` is lowered to where the answer changes. */
const struct extent *stream_find(const struct stream *stream, uint64_t offset, uint64_t *end);

bool stream_covers(const struct stream *stream, struct range range);
bool stream_has_unlogged(const struct stream *stream, struct range range);

static inline bool stream_is_checkpointing(const struct stream *stream)
{
    return stream->checkpoint_state != CHECKPOINT_NONE;
}

static inline uint64_t stream_logged_sequence(const struct stream *stream)
{
    return stream->marker.sequence;
}

static inline bool stream_is_final(const struct stream *stream)
{
    return stream->marker.length != 0;
}

static inline uint64_t stream_unlogged_count(const struct stream *stream)
{
    return stream->open.map.count + stream->frozen.map.count;
}

static inline uint64_t stream_unlogged_bytes(const struct stream *stream)
{
    return stream->open.map.bytes + stream->frozen.map.bytes;
}

static inline bool stream_is_empty(const struct stream *stream)
{
    return stream_unlogged_count(stream) + stream->logged.count == 0;
}
