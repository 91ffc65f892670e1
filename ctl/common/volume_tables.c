#include "ctl/common/volume_tables.h"

#include "base/units.h"
#include "ctl/common/status_json.h"
#include "ctl/common/table.h"
#include "ctl/common/volume_totals.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    NAMED_NODES_MAX = 3
};

struct activity {
    const json_t *volume;
    const struct volume_stats *stats;
    struct io_stats all; /* of all kinds of request */
};

static void add_limits(struct table *table, const json_t *volume)
{
    uint64_t iops = status_json_number(volume, "max_iops");
    uint64_t bytes = status_json_number(volume, "max_bandwidth");

    table_add_row(table);
    table_add(table, "%s", status_json_text(volume, "name"));
    if (iops)
        table_add(table, "%" PRIu64, iops);
    else
        table_add(table, "-");
    table_add(table, "%s", bytes ? size_text(bytes).text : "-");
    table_add(table, "%s", duration_text(status_json_number(volume, "throttled_us") / 1000).text);
}

void volume_tables_print_limits(const json_t *cluster)
{
    struct table table = {0};
    json_t *volume;
    size_t i;

    json_array_foreach (json_object_get(cluster, "volumes"), i, volume) {
        if (!status_json_number(volume, "max_iops") && !status_json_number(volume, "max_bandwidth"))
            continue;
        if (!table.rows) {
            table = table_new("lrrr");
            table_add_heading(&table, "VOLUME|MAX IOPS|MAX BYTES/s|THROTTLED");
        }
        add_limits(&table, volume);
    }
    if (!table.rows)
        return;
    printf("\n");
    table_print(&table);
}

/* A node's connections are adjacent in the list. */
static void add_nodes(struct table *table, const json_t *connections)
{
    char names[NAMED_NODES_MAX * NAME_BYTES] = "-";
    const char *last = "";
    size_t count = 0, length = 0, i;
    json_t *connection;

    json_array_foreach (connections, i, connection) {
        const char *node = status_json_text(connection, "node");

        if (strcmp(node, last) != 0 && count++ < NAMED_NODES_MAX)
            length += (size_t)snprintf(names + length, sizeof names - length, "%s%.*s",
                                       length ? "," : "", NAME_BYTES - 1, node);
        last = node;
    }
    if (count > NAMED_NODES_MAX)
        table_add(table, "%s and %zu more", names, count - NAMED_NODES_MAX);
    else
        table_add(table, "%s", names);
}

static void add_tiers(struct table *table, const uint64_t *counters)
{
    uint64_t local = counters[COUNTER_READ_LOCAL_BLOCKS];
    uint64_t disk = min_u64(counters[COUNTER_READ_DISK_CACHE_BLOCKS], local);
    uint64_t peer = counters[COUNTER_READ_PEER_BLOCKS];
    uint64_t server = counters[COUNTER_READ_SERVER_BLOCKS];
    uint64_t tiers[] = {local - disk, disk, peer, server};

    for (size_t i = 0; i < COUNT_OF(tiers); i++)
        table_add_percent(table, tiers[i], local + peer + server);
}

/* Without flushes, as for `max_iops`. */
static uint64_t request_count(const struct activity *activity)
{
    return activity->all.count - activity->stats->requests[IO_STATS_FLUSH].count;
}

static void add_activity(struct table *table, const struct activity *activity, double seconds)
{
    static const unsigned percents[] = {50, 99};
    const struct volume_stats *stats = activity->stats;

    table_add_row(table);
    table_add(table, "%s", status_json_text(activity->volume, "name"));
    table_add(table, "%.0f", (double)request_count(activity) / seconds);
    table_add_rate(table, stats->requests[IO_STATS_READ].bytes, seconds);
    table_add_rate(table, stats->requests[IO_STATS_WRITE].bytes, seconds);
    for (size_t i = 0; i < COUNT_OF(percents); i++) {
        if (activity->all.count)
            table_add_latency(table, io_stats_percentile_us(&activity->all, percents[i]));
        else
            table_add(table, "-");
    }
    table_add(table, "%s", size_text(stats->dirty_bytes).text);
    add_tiers(table, stats->counters);
    if (volume_limits_are_set(stats->limits))
        table_add(table, "%.0f%%", (double)stats->counters[COUNTER_THROTTLED_US] / 1e4 / seconds);
    else
        table_add(table, "-");
    add_nodes(table, json_object_get(activity->volume, "connections"));
}

/* Equally busy volumes keep their order. */
static int compare_activity(const void *first, const void *second)
{
    const struct activity *a = first, *b = second;

    if (request_count(a) != request_count(b))
        return request_count(a) > request_count(b) ? -1 : 1;
    return (a->stats > b->stats) - (a->stats < b->stats);
}

/* Returns how many volumes it has put into `found`. */
static size_t find_active(const json_t *volumes, const struct volume_stats *totals,
                          struct activity *found)
{
    size_t count = 0, i;
    json_t *volume;

    json_array_foreach (volumes, i, volume) {
        struct activity activity = {.volume = volume, .stats = &totals[i]};

        for (size_t kind = 0; kind < IO_STATS_KINDS; kind++)
            io_stats_merge(&activity.all, &totals[i].requests[kind]);
        if (activity.all.count || totals[i].dirty_bytes ||
            json_array_size(json_object_get(volume, "connections")))
            found[count++] = activity;
    }
    qsort(found, count, sizeof *found, compare_activity);
    return count;
}

void volume_tables_print_activity(const json_t *before, const json_t *now, double seconds,
                                  size_t most_rows)
{
    const json_t *volumes = json_object_get(now, "volumes");
    struct volume_stats *totals = volume_totals(before, now);
    struct activity *active = calloc(json_array_size(volumes) + 1, sizeof *active);
    size_t count;

    ASSERT(active);
    count = find_active(volumes, totals, active);
    if (count > 0) {
        struct table table = table_new("lrrrrrrrrrrrl");

        table_add_heading(
            &table,
            "VOLUME|IOPS|READ/s|WRITTEN/s|p50|p99|DIRTY|RAM|DISK|PEER|SERVER|THROTTLED|OPEN ON");
        for (size_t i = 0; i < min_u64(count, most_rows); i++)
            add_activity(&table, &active[i], seconds);
        table_print(&table);
        if (count > most_rows)
            printf("and %zu more; `deferctl top --count 1 | less` shows all\n", count - most_rows);
        printf("\n");
    }
    free(active);
    free(totals);
}
