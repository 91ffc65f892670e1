/*
 * One node's copy of a stream. Writer and keeper apply the same records to the same structure.
 *
 * It has three layers, the newest on top:
 *
 *     open     the records since the last cut; overwrites collapse here
 *     frozen   the cut that is being logged
 *     logged   all earlier cuts, less what has been released
 *
 * The files of this folder read these fields. Only stream.c and credit.c change them, apart from
 * the log's noting where it put an extent.
 */
#pragma once

#include "base/budget.h"
#include "logging/log.h"

enum {
    STREAM_WINDOW_MAX = 2048,
    /* In one cut. An owner makes half as many, which leaves its keeper room to lag. */
    STREAM_RELEASES_MAX = 512,
};

/* What becomes of a cut's data. */
enum medium {
    MEDIUM_LOG,
    MEDIUM_RAM,  /* it stays where it is: the writer under server logging */
    MEDIUM_GAPS, /* only its ranges are kept: the keeper under client logging */
};

struct cut {
    struct layer layer;
    struct list releases;
    uint64_t release_count;
    uint64_t released_extents, released_data; /* a scan finds them until this cut is logged */
    uint64_t sequence;
    bool is_final;  /* no write follows it, so its log alone has every answered write */
    uint32_t block; /* of its entry in the log */
};

/* In pages of RAM, blocks of log and extents. */
struct charge {
    uint64_t pages, blocks, extents;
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
    bool has_several_volumes; /* the user's: then each gets only a share */

    uint64_t window; /* extents that one stream may have unlogged */
    struct charge limit, used;
    struct io_task *ram_watcher; /* optional; runs when `used.pages` has changed */
    bool is_short;               /* some stream got less credit than it could use */
};

struct stream {
    struct streams *streams;
    struct list link;
    uint64_t epoch, volume_id;
    struct volume_usage *usage;
    enum medium medium;
    struct io_task *watcher; /* runs when a cut is logged, room comes free or data is lost */

    struct cut open, frozen;
    struct layer logged;
    bool is_cutting;       /* `frozen` is in use */
    bool is_held;          /* and the log has not been given it yet */
    uint64_t damage_count; /* extents whose data the log has lost while this process ran */
    uint64_t absent_count; /* blocks of which a keeper has only the parity */
    bool is_beyond_repair; /* one of those will never come back */
    uint64_t last_sequence;
    struct extent marker; /* the last logged cut, as the log has it; `sequence` is 0 before it */

    struct list log_link;
    struct list unplaced; /* logged extents that no segment holds yet */
    bool is_in_log;

    uint64_t credit; /* records that it may still take, releases apart */
    struct charge charge;
};

/* `ram_pages` bounds the data in RAM, and `expected` is how many streams are to share it.
 * There is room for `limit` at most. */
void streams_init(struct streams *streams, struct io *io, struct log *log, uint64_t ram_pages,
                  uint64_t expected, size_t limit);

struct stream *streams_find(const struct streams *streams, uint64_t epoch);

/* Runs every stream's watcher. */
void streams_wake(struct streams *streams);

/* Returns NULL if the node holds too many. */
struct stream *stream_new(struct streams *streams, uint64_t epoch, uint64_t volume_id,
                          enum medium medium);
void stream_drop(struct stream *stream);

/* Takes one credit. */
void stream_write(struct stream *stream, const struct record *record);

/* Takes effect at once, and goes to the log with the next cut. */
void stream_release(struct stream *stream, const struct record *release);

/* Raises `last_sequence`. */
void stream_advance(struct stream *stream, uint64_t sequence);

/* Freezes the open layer. Not while `is_cutting`, and not for MEDIUM_GAPS. */
void stream_cut(struct stream *stream, bool is_final);

/* The same in two steps. */
void stream_freeze(struct stream *stream, bool is_final);
void stream_log_frozen(struct stream *stream);

/* For MEDIUM_GAPS: the writer has logged everything up to `sequence`. */
void stream_forget_data(struct stream *stream, uint64_t sequence);

/* For a copy that no writer feeds any more: each call takes a step towards having all of it in the
 * log, under a final cut. Returns whether that is so. */
bool stream_seal(struct stream *stream);

/* For the log and the scan. */
void stream_cut_logged(struct stream *stream);
void stream_lose_data(struct stream *stream, struct extent *extent);
void stream_replay(struct stream *stream, const struct entry *entry, uint32_t block);
void stream_unplace(struct extent *extent);

/* The newest extent at `offset`, or NULL; `*end` is lowered to where the answer changes. */
const struct extent *stream_find(const struct stream *stream, uint64_t offset, uint64_t *end);

bool stream_covers(const struct stream *stream, struct range range);
bool stream_has_unlogged(const struct stream *stream, struct range range);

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
    return stream->open.layer.count + stream->frozen.layer.count;
}

static inline uint64_t stream_unlogged_bytes(const struct stream *stream)
{
    return stream->open.layer.bytes + stream->frozen.layer.bytes;
}

static inline bool stream_is_empty(const struct stream *stream)
{
    return stream_unlogged_count(stream) + stream->logged.count == 0;
}
