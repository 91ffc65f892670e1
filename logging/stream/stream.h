/*
 * Holds the records of one replica of a stream. Writer and keeper apply the same records to the
 * same structure.
 *
 * A stream has three layers, each an extent map. The newest is on top:
 *
 *     open     the records since the last checkpoint; overwrites collapse here
 *     frozen   the checkpoint that is being logged
 *     logged   all earlier checkpoints, except what has been marked clean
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
    /* Per checkpoint. A primary makes at most half as many, so that its keeper may lag. */
    STREAM_CLEAN_RECORDS_MAX = 512,
};

struct checkpoint {
    struct extent_map map;
    struct list clean_records;
    uint64_t clean_count;
    uint64_t cleaned_extents, cleaned_data; /* a scan finds them until the checkpoint is logged */
    uint64_t sequence;
    bool is_final;  /* no write follows, so this log alone has every acknowledged write */
    uint32_t block; /* of its entry in the log */
};

/* The resources that all streams of one volume use together. */
struct volume_usage {
    size_t stream_count;
    struct charge charge;
    struct op_load sweep_load, urgent_load; /* of destage */
};

/* All the streams on a node, and the resources that they share. */
struct streams {
    struct io *io;
    struct log *log; /* NULL if the node has no log */
    struct list all;
    struct pool pool, extents, usages;
    struct credit_pool credit;
};

enum checkpoint_state {
    CHECKPOINT_NONE, /* `frozen` is empty */
    CHECKPOINT_HELD, /* `frozen` has a checkpoint that has not been passed to the log yet */
    CHECKPOINT_LOGGING,
};

struct stream {
    struct streams *streams;
    struct list link;
    uint64_t replica_id, volume_id;
    struct volume_usage *usage;
    enum medium medium;
    struct io_task *watcher; /* Runs when a checkpoint is logged, space is freed or data is lost. */

    struct checkpoint open, frozen;
    struct extent_map logged;
    enum checkpoint_state checkpoint_state;
    uint64_t damage_count; /* extents whose data the log has lost while this process ran */
    uint64_t absent_count; /* blocks of which a keeper has only the parity */
    bool is_unrecoverable; /* one of those blocks cannot be rebuilt */
    uint64_t last_sequence;
    /* The log entry of the last logged checkpoint. Its `sequence` is 0 until there is one. */
    struct extent marker;

    struct log_user log_user;
    struct credit_account account;
};

void streams_reserve_pages(struct page_pool *pages, uint64_t ram_pages);

/* `ram_pages` limits the data in RAM, and `expected` is how many streams are likely to share it.
 * `limit` is the maximum number of streams. */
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

/* Adds the record to the open layer. Uses one credit. */
void stream_write(struct stream *stream, const struct record *record);

/* Applies a clean record at once. The record is logged with the next checkpoint. */
void stream_mark_clean(struct stream *stream, const struct record *clean);

/* Raises `last_sequence`. */
void stream_advance(struct stream *stream, uint64_t sequence);

/* Freezes the open layer and logs it. Needs CHECKPOINT_NONE, and is not for MEDIUM_GAPS. */
void stream_checkpoint(struct stream *stream, bool is_final);

/* stream_checkpoint() in two steps. */
void stream_freeze(struct stream *stream, bool is_final);
void stream_log_frozen(struct stream *stream);

/* For MEDIUM_GAPS: drops the data up to `sequence`, which the writer has logged. */
void stream_forget_data(struct stream *stream, uint64_t sequence);

/* For a replica that receives no more writes. Each call takes one step towards logging all of it
 * under a final checkpoint. Returns whether that is complete. */
bool stream_seal(struct stream *stream);

/* Wrappers for the functions of credit.h. */
uint64_t stream_top_up(struct stream *stream);
void stream_withdraw_credit(struct stream *stream);
bool stream_is_crowded(const struct stream *stream);

/* For a keeper under parity. A block is absent while the keeper has only its parity. It counts as
 * present when the keeper has its data again or no longer needs it. It is unrecoverable if it
 * cannot be rebuilt. */
void stream_note_absent(struct stream *stream);
void stream_note_present(struct stream *stream);
void stream_note_unrecoverable(struct stream *stream);

/* For the log scan. stream_end_replay() charges the stream for what was replayed. stream_forget()
 * drops a stream without writing a drop record. */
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
