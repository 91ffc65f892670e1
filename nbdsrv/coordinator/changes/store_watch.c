#include "nbdsrv/coordinator/changes/store_watch.h"

static bool is_exclusive(const struct store_watch *watch)
{
    return watch->map->conf->exclusive_backing;
}

static uint64_t activity(const struct store_watch *watch)
{
    return watch->map->write_count + (is_exclusive(watch) ? 0 : watch->mark_count);
}

static bool has_noted_all(const struct store_watch *watch)
{
    return watch->noted_id == watch->map->header.id && watch->noted_activity == activity(watch);
}

bool store_watch_begin_inspection(struct store_watch *watch)
{
    const struct change_map *map = watch->map;

    watch->begun_activity = activity(watch);
    watch->is_sampling = map->state == MAP_ACTIVE && !is_exclusive(watch) &&
                         (store_is_quiet(map->store) ||
                          (map->store->writer_count == 0 && !map->store->has_unflushed));
    return watch->is_sampling || map->state == MAP_CLOSED;
}

bool store_watch_end_inspection(struct store_watch *watch, const struct store_facts *facts)
{
    struct change_map *map = watch->map;
    bool has_changed = facts->change_time_ns != map->header.change_time_ns;

    watch->change_time_ns = facts->change_time_ns;
    if (map->state != MAP_ACTIVE ||
        !(is_exclusive(watch) || (watch->is_sampling && watch->begun_activity == activity(watch))))
        return true;
    /* Saving the new time would hide this change from the next start too. */
    if (watch->is_sampling && has_noted_all(watch) && has_changed && facts->change_time_ns &&
        map->header.change_time_ns)
        return false;
    if (is_exclusive(watch) ? !has_noted_all(watch) : has_changed)
        change_map_note_store(map, facts->change_time_ns);
    watch->noted_id = map->header.id;
    watch->noted_activity = activity(watch);
    return true;
}

void store_watch_note_marking(struct store_watch *watch)
{
    watch->mark_count++;
}

uint64_t store_watch_sequence(const struct store_watch *watch)
{
    return is_exclusive(watch) && watch->map->state == MAP_ACTIVE ? watch->map->saved_sequence : 0;
}

bool store_watch_is_current(const struct store_watch *watch)
{
    return change_map_is_saved(watch->map) &&
           (watch->map->state != MAP_ACTIVE || has_noted_all(watch));
}
