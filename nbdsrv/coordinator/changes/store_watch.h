/*
 * Ties a change map to a backing file, so that the next start can tell whether the map still shows
 * every change. The store verifier calls it around each inspection.
 *
 * - Without `exclusive_backing`, the map keeps the file's change time. Any later write alters that.
 * - With it, the file's mark keeps the map's sequence number, which exposes an old copy of the map.
 */
#pragma once

#include "nbdsrv/coordinator/changes/change_map.h"

/* Ready when zeroed, apart from `map`. *Activity* counts this server's own changes to the file. */
struct store_watch {
    struct change_map *map;
    uint64_t change_time_ns; /* at the last inspection that asked for it */
    uint64_t mark_count;
    uint64_t noted_id, noted_activity; /* the map's id and the activity when the map was told */
    uint64_t begun_activity;
    bool is_sampling;
};

/* Returns whether this inspection must ask for the change time. */
bool store_watch_begin_inspection(struct store_watch *watch);

/* Call this if the inspection has found the right store. Returns false if something else has
 * changed the file. The caller must then drop all caches. */
bool store_watch_end_inspection(struct store_watch *watch, const struct store_facts *facts);

/* Call this when the file's mark is about to be written, which alters its change time. */
void store_watch_note_marking(struct store_watch *watch);

/* The sequence number that the file's mark should have at least. */
uint64_t store_watch_sequence(const struct store_watch *watch);

/* Whether the saved map has caught up with all activity. */
bool store_watch_is_current(const struct store_watch *watch);
