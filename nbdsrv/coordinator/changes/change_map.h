/*
 * Keeps a volume's change map, which tells a client what has been written since it cached a block.
 * docs/internals/disk-cache.md describes it.
 *
 * A volume has a map only from when a client first asks for one. From then on, no write starts
 * before its mark is durable. A map that cannot be saved or trusted is *retired*. The next one has
 * another id, which tells the clients that everything has changed.
 */
#pragma once

#include "cluster/messages/changes.h"
#include "cluster/messages/volume_info.h"
#include "cluster/status.h"
#include "nbdsrv/coordinator/changes/generations.h"
#include "nbdsrv/coordinator/changes/map_format.h"
#include "nbdsrv/coordinator/changes/map_storage.h"
#include "nbdsrv/coordinator/changes/marks.h"

/* Writes wait in every state but MAP_OFF, MAP_FORMATTING and MAP_ACTIVE. */
enum change_map_state {
    MAP_CLOSED,     /* the store has not been recognised yet, or another server leads */
    MAP_LOADING,    /* reads the map of the previous term */
    MAP_RESUMING,   /* saves it under this term */
    MAP_OFF,        /* there is no map */
    MAP_FORMATTING, /* saves a new map, which no client has seen yet */
    MAP_ACTIVE,
    MAP_RETIRING, /* records that the saved map is not to be trusted */
};

/* What the coordinator knows when it starts to serve the store. A *term* is one run of a server, or
 * one leadership of a volume on Ceph. */
struct map_origin {
    uint64_t previous_term; /* 0 if that term is known to have left no map */
    uint64_t term;
    bool is_untouched;       /* nobody else can have written the store since the previous term */
    uint64_t change_time_ns; /* the store's, or 0 */
    uint64_t least_sequence; /* from the store's mark */
    uint64_t new_id;         /* for the first new map; 0 for a random one */
};

struct change_map {
    /* Set by the user. Called when clients must be told to drop what they have under this map. */
    void (*retired)(struct change_map *map);

    enum change_map_state state;
    struct map_header header;
    uint64_t saved_sequence;
    uint64_t write_count; /* of the writes that the store has been given */

    struct io *io;
    const struct conf_volume *conf;
    const struct volume_info *info;
    struct store *store;
    struct map_storage *storage;
    uint64_t hang_ms;
    struct map_origin origin;
    struct marks marks;
    struct generations generations;
    struct block_list blocks;  /* of the transfer in flight */
    uint32_t next_block;       /* to load */
    uint32_t first_generation; /* of this term; it is never told to a client */
    uint32_t resumed_limit;    /* the header's `generation_limit` when this term began */
    bool is_disowned;          /* it was retired while it was closed */
    bool is_transferring, is_transfer_void, is_header_stale, has_asked_to_record;
    struct failure trouble; /* why the last map could not be saved, or empty */
    uint64_t trouble_ms;
    struct io_task pump;
    struct io_timer watchdog;
};

/* The map starts in MAP_OFF, and stays there unless it gets a storage. */
void change_map_init(struct change_map *map, const struct conf *conf,
                     const struct conf_volume *volume, const struct volume_info *info,
                     struct store *store);

/* Enters MAP_CLOSED. The storage must outlive the map. */
void change_map_set_storage(struct change_map *map, struct map_storage *storage);

/* Needs MAP_CLOSED, and the volume's id and size. */
void change_map_open(struct change_map *map, const struct map_origin *origin);

/* For a leader that is deposed. */
void change_map_close(struct change_map *map);

/* Declares that all of the volume may have changed. `reason` is for the log. */
void change_map_retire(struct change_map *map, const char *reason);

/* Call this when the volume has grown. */
void change_map_follow_size(struct change_map *map);

/* Implements `record_change` of `struct store`. */
struct change_ticket change_map_record(struct change_map *map, struct range range);

/* Saves the header again, with the next sequence number and this change time of the store. */
void change_map_note_store(struct change_map *map, uint64_t change_time_ns);

static inline bool change_map_is_saved(const struct change_map *map)
{
    return !map->is_transferring && !map->is_header_stale && map->state != MAP_RETIRING;
}

/* Starts a new map if there is none. */
struct changes_message change_map_query(struct change_map *map,
                                        const struct changes_query_message *query);

/* The id of the map, or 0 unless it is active. */
static inline uint64_t change_map_id(const struct change_map *map)
{
    return map->state == MAP_ACTIVE ? map->header.id : 0;
}

/* Warns if a map could not be saved. */
void change_map_report(const struct change_map *map, struct node_status *status);
