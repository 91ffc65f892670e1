#include "ctl/common/volume_totals.h"

#include "cluster/stats_json.h"
#include "ctl/common/status_json.h"

#include <stdlib.h>

enum {
    CONNECTIONS_MAX = 65536 /* a node that reports more is not believed */
};

/* Returns a map from each volume's name to its place in the list. */
static json_t *index_volumes(const json_t *cluster)
{
    json_t *places = json_object(), *volume;
    size_t i;

    json_array_foreach (json_object_get(cluster, "volumes"), i, volume)
        json_object_set_new(places, status_json_text(volume, "name"), json_integer((json_int_t)i));
    return places;
}

/* Takes the difference for each node. The difference of two sums would be wrong whenever a node has
 * restarted, or has missed a sample. */
static void add_node(struct volume_stats *totals, const json_t *places, const json_t *before,
                     const json_t *node)
{
    const char *name;
    json_t *entry;

    json_object_foreach (json_object_get(node, "volumes"), name, entry) {
        const json_t *place = json_object_get(places, name);
        struct volume_stats stats = volume_stats_from_json(entry);
        struct volume_stats earlier =
            volume_stats_from_json(json_object_get(json_object_get(before, "volumes"), name));

        volume_stats_subtract(&stats, &earlier);
        if (place)
            volume_stats_add(&totals[json_integer_value(place)], &stats);
    }
}

struct volume_stats *volume_totals(const json_t *before, const json_t *now)
{
    struct volume_stats *totals =
        calloc(json_array_size(json_object_get(now, "volumes")) + 1, sizeof *totals);
    json_t *places = index_volumes(now), *node;
    size_t i;

    ASSERT(totals);
    json_array_foreach (json_object_get(now, "nodes"), i, node)
        add_node(totals, places, before ? status_json_earlier(before, node) : NULL, node);
    json_decref(places);
    return totals;
}

static void add_connections(json_t *volume, const json_t *node, const json_t *counts)
{
    for (size_t kind = 0; kind < CONNECTION_KINDS; kind++) {
        uint64_t count = status_json_number(counts, connection_kind_names[kind]);

        for (count = min_u64(count, CONNECTIONS_MAX); count > 0; count--)
            json_array_append_new(json_object_get(volume, "connections"),
                                  json_pack("{ss ss}", "node", status_json_text(node, "name"),
                                            "kind", connection_kind_names[kind]));
    }
}

static void list_connections(const json_t *cluster)
{
    json_t *places = index_volumes(cluster), *node, *entry;
    const json_t *volumes = json_object_get(cluster, "volumes");
    const char *name;
    size_t i;

    json_array_foreach (json_object_get(cluster, "nodes"), i, node) {
        json_object_foreach (json_object_get(node, "volumes"), name, entry) {
            const json_t *place = json_object_get(places, name);

            if (place)
                add_connections(json_array_get(volumes, (size_t)json_integer_value(place)), node,
                                json_object_get(entry, "connection_counts"));
        }
    }
    json_decref(places);
}

void volume_totals_add_to_status(json_t *cluster)
{
    struct volume_stats *totals = volume_totals(NULL, cluster);
    json_t *volume;
    size_t i;

    json_array_foreach (json_object_get(cluster, "volumes"), i, volume) {
        json_object_update_new(volume, volume_stats_to_json(&totals[i], STATS_FULL));
        json_object_set_new(volume, "connections", json_array());
    }
    free(totals);
    list_connections(cluster);
}
