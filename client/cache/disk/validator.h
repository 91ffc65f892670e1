/*
 * Checks one volume's cached chunks against the coordinator's change map.
 *
 * A grant makes its chunks unchecked, as other hosts may have written them. The answer to a query
 * removes the regions that have changed, and makes the chunk current. While the leases last, only
 * this client can write, and it removes each block that it writes. It queries again after its own
 * writes, so that they do not count against the chunk after a restart.
 */
#pragma once

#include "client/cache/disk/reader.h"
#include "cluster/messages/volume_info.h"
#include "cluster/session.h"

struct cache_validator {
    bool is_map_confirmed; /* the volume's `map_id` is from an answer in this session */
    bool is_overdue;       /* reads do not wait for answers until one comes */

    struct cache_reader *reader;
    struct cached_volume *volume;
    const bool *is_loaded; /* whether the contents may be used */
    struct session *session;
    const struct ranges *leased;
    const struct volume_info *info;
    struct list later, due, sent; /* chunks, by their `query` */
    struct list reads;            /* that wait for their chunks, the oldest first */
    size_t sent_count;            /* also for chunks that have been dropped since */
    uint64_t quiet_until_ms, refresh_ms;
    struct io_task pump;
    struct io_timer timer;
};

/* The fields from `reader` to `info` must be set. */
void cache_validator_init(struct cache_validator *validator);

void cache_validator_begin_session(struct cache_validator *validator);

/* Call this before the range is added to the leases. */
void cache_validator_note_grant(struct cache_validator *validator, struct range range);

/* Passes the read to the reader once its chunks are current, or after a short wait. */
void cache_validator_read(struct cache_validator *validator, struct cache_read *read);

/* Checks the block's chunk in the background, so that the block can be cached once it is
 * destaged. */
void cache_validator_prepare(struct cache_validator *validator, uint64_t block);

/* This client has written the range to the store. */
void cache_validator_note_destage(struct cache_validator *validator, struct range range);

/* Handles CHANGES or MAP_RETIRED. */
enum handler_result cache_validator_take_message(struct cache_validator *validator,
                                                 const struct message *message);

/* Removes all of the volume's blocks. */
void cache_validator_drop_all(struct cache_validator *validator);

/* Sends the queries that would come later now. Returns whether none is left that it could send. */
bool cache_validator_catch_up(struct cache_validator *validator);

/* Call this when `*is_loaded` has changed. */
void cache_validator_note_loading(struct cache_validator *validator);

/* Whether the session is up, with a server that has change maps. */
bool cache_validator_can_ask(const struct cache_validator *validator);
