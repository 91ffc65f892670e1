/*
 * Connects one volume to the disk cache. It keeps dirty blocks out of the cache, and tells the
 * coordinator which chunks other clients can read from here.
 *
 * Every function that is not for setting it up does nothing for a `volume` that is NULL.
 */
#pragma once

#include "client/cache/disk/validator.h"
#include "logging/stream/stream.h"

struct disk_volume {
    struct cached_volume cached;
    struct cache_validator validator;
    const struct stream *stream; /* this client's own, or NULL */
    bool is_shared;              /* other clients may read it */
    bool has_reported;           /* the coordinator has been told of blocks in this session */
    struct io_task holdings_changed;
    struct io_timer report_timer;
};

/* The fields of `validator` that cache_validator_init() needs must be set, apart from `volume`. */
void disk_volume_init(struct disk_volume *volume, const char *name, bool is_shared);

/* The index has been loaded, or is about to be loaded again. */
void disk_volume_note_loading(struct disk_volume *volume);

void disk_volume_set_stream(struct disk_volume *volume, const struct stream *stream);
void disk_volume_begin_session(struct disk_volume *volume);

/* The coordinator has described the volume. */
void disk_volume_note_described(struct disk_volume *volume);

/* Call this before the range is added to the shared leases. */
void disk_volume_note_grant(struct disk_volume *volume, struct range range);

/* Handles CHANGES or MAP_RETIRED. */
enum handler_result disk_volume_take_message(struct disk_volume *volume,
                                             const struct message *message);

/* For a read that has started under a lease. `volume` must not be NULL. `done` runs once, possibly
 * inside this call. */
void disk_volume_read(struct disk_volume *volume, struct cache_read *read);

/* The same for a peer's lookup under that map. It needs no lease. */
void disk_volume_read_for_peer(struct disk_volume *volume, uint64_t map_id,
                               struct cache_read *read);

/* A read from the server has taken this long. */
void disk_volume_note_server_read(struct disk_volume *volume, uint64_t duration_us);

/* Offers a block's current content, which a read with those `op_flags` has got under a lease. */
void disk_volume_offer(struct disk_volume *volume, uint64_t block, const struct page *page,
                       unsigned op_flags);

/* Call this before the record is added to the stream. */
void disk_volume_note_write(struct disk_volume *volume, const struct record *record);

/* The op is on the store, and has left the stream. */
void disk_volume_note_destage(struct disk_volume *volume, const struct op *op);

/* A sequential read that is longer than this is a scan, and gets OP_DISK_SCAN. */
uint64_t disk_volume_scan_bytes(const struct disk_volume *volume);

/* Removes all of the volume's blocks, if the index is loaded. */
void disk_volume_drop(struct disk_volume *volume);

/* Whether blocks can enter the cache now. */
bool disk_volume_is_usable(const struct disk_volume *volume);

/* Whether the block is cached, or cannot be because it is dirty or short. */
bool disk_volume_is_warm(const struct disk_volume *volume, uint64_t block);
