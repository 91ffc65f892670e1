/*
 * Tracks which clients have blocks of a volume in their disk caches. The directory is far too small
 * for those blocks, so this knows only their chunks. A holder checks its copy against the change
 * map before it serves it, so a wrong entry only costs time.
 */
#pragma once

#include "nbdsrv/coordinator/members.h"

enum {
    DISK_HOLDERS_KEPT = 8
};

/* Ready when zeroed. */
struct disk_holders {
    struct disk_holder {
        const struct member *member; /* NULL for a free entry */
        uint64_t map_id;
        struct chunk_set chunks;
    } * all; /* DISK_HOLDERS_KEPT of them, the latest to report first; NULL until then */
};

/* If the table is full, forgets the client that has not reported for longest. */
void disk_holders_take_report(struct disk_holders *holders, const struct member *member,
                              const struct disk_chunks_message *report);

void disk_holders_forget(struct disk_holders *holders, const struct member *member);

/* Fills `ids` with the live clients, other than `reader`, that have blocks of the chunk under that
 * map. Returns whether there are any. */
bool disk_holders_find(const struct disk_holders *holders, uint64_t map_id, uint64_t chunk,
                       const struct member *reader, uint16_t ids[DISK_HOLDERS_MAX]);
