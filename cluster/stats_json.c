#include "cluster/stats_json.h"

static void put_number(json_t *object, const char *key, uint64_t number, enum stats_form form)
{
    if (number || form == STATS_FULL)
        json_object_set_new(object, key, json_integer((json_int_t)number));
}

static void put_object(json_t *object, const char *key, json_t *member)
{
    if (json_object_size(member) > 0)
        json_object_set(object, key, member);
    json_decref(member);
}

static uint64_t get_number(const json_t *object, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(object, key));
}

static json_t *describe_kind(const struct io_stats *stats, enum stats_form form)
{
    json_t *buckets = json_array(), *object = json_object();
    size_t count = IO_STATS_BUCKETS;

    while (form == STATS_SPARSE && count > 0 && stats->buckets[count - 1] == 0)
        count--;
    for (size_t i = 0; i < count; i++)
        json_array_append_new(buckets, json_integer((json_int_t)stats->buckets[i]));
    put_number(object, "count", stats->count, form);
    put_number(object, "errors", stats->errors, form);
    put_number(object, "bytes", stats->bytes, form);
    put_number(object, "total_us", stats->total_us, form);
    json_object_set_new(object, "buckets", buckets);
    return object;
}

json_t *io_stats_to_json(const struct io_stats *all, enum stats_form form)
{
    json_t *kinds = json_object();

    for (size_t i = 0; i < IO_STATS_KINDS; i++) {
        if (all[i].count || form == STATS_FULL)
            json_object_set_new(kinds, io_stats_names[i], describe_kind(&all[i], form));
    }
    return kinds;
}

struct io_stats io_stats_from_json(const json_t *entry, enum io_stats_kind kind)
{
    const json_t *object =
        json_object_get(json_object_get(entry, "requests"), io_stats_names[kind]);
    const json_t *buckets = json_object_get(object, "buckets");
    struct io_stats stats = {
        .count = get_number(object, "count"),
        .errors = get_number(object, "errors"),
        .bytes = get_number(object, "bytes"),
        .total_us = get_number(object, "total_us"),
    };

    for (size_t i = 0; i < min_u64(json_array_size(buckets), IO_STATS_BUCKETS); i++)
        stats.buckets[i] = (uint64_t)json_integer_value(json_array_get(buckets, i));
    return stats;
}

static json_t *describe_numbers(const char *const *names, const uint64_t *numbers, size_t count,
                                enum stats_form form)
{
    json_t *object = json_object();

    for (size_t i = 0; i < count; i++)
        put_number(object, names[i], numbers[i], form);
    return object;
}

json_t *volume_stats_to_json(const struct volume_stats *stats, enum stats_form form)
{
    json_t *entry = json_object();

    put_number(entry, "dirty_bytes", stats->dirty_bytes, form);
    put_number(entry, "max_iops", stats->limits.iops, form);
    put_number(entry, "max_bandwidth", stats->limits.bytes, form);
    put_object(entry, "counters",
               describe_numbers(volume_counter_names, stats->counters, VOLUME_COUNTERS, form));
    put_object(entry, "requests", io_stats_to_json(stats->requests, form));
    if (form == STATS_SPARSE)
        put_object(
            entry, "connection_counts",
            describe_numbers(connection_kind_names, stats->connections, CONNECTION_KINDS, form));
    return entry;
}

struct volume_stats volume_stats_from_json(const json_t *entry)
{
    const json_t *counters = json_object_get(entry, "counters");
    const json_t *connections = json_object_get(entry, "connection_counts");
    struct volume_stats stats = {
        .dirty_bytes = get_number(entry, "dirty_bytes"),
        .limits = {(unsigned)get_number(entry, "max_iops"), get_number(entry, "max_bandwidth")},
    };

    for (enum io_stats_kind kind = 0; kind < IO_STATS_KINDS; kind++)
        stats.requests[kind] = io_stats_from_json(entry, kind);
    for (size_t i = 0; i < VOLUME_COUNTERS; i++)
        stats.counters[i] = get_number(counters, volume_counter_names[i]);
    for (size_t i = 0; i < CONNECTION_KINDS; i++)
        stats.connections[i] = get_number(connections, connection_kind_names[i]);
    return stats;
}
