#include "base/units.h"
#include "ctl/common/cluster_status.h"
#include "ctl/common/disk_cache_table.h"
#include "ctl/common/status_warnings.h"
#include "ctl/common/table.h"
#include "ctl/common/volume_tables.h"
#include "ctl/ctl.h"

#include <stdio.h>

static void add_node(struct table *table, const json_t *node)
{
    uint64_t local = status_json_number(node, "read_local_blocks");
    uint64_t peer = status_json_number(node, "read_peer_blocks");
    uint64_t all = local + peer + status_json_number(node, "read_server_blocks");
    uint64_t dirty_bytes = status_json_number(node, "dirty_bytes");
    const char *keeper = status_json_text(node, "keeper");

    table_add_row(table);
    table_add(table, "%s", status_json_text(node, "name"));
    table_add(table, "%s", status_json_text(node, "role"));
    table_add(table, "%s", status_json_text(node, "state"));
    if (!status_json_is(node, "up"))
        return;
    table_add(table, "%s", json_is_true(json_object_get(node, "protected")) ? "yes" : "NO");
    table_add(table, "%s", keeper[0] ? keeper : "-");
    table_add(table, "%s", size_text(dirty_bytes).text);
    table_add(table, "%s",
              dirty_bytes ? duration_text(status_json_number(node, "oldest_dirty_ms")).text : "-");
    table_add(table, "%s", size_text(status_json_number(node, "kept_bytes")).text);
    table_add_percent(table, status_json_number(node, "log_used_bytes"),
                      status_json_number(node, "log_capacity_bytes"));
    table_add_percent(table, local, all);
    table_add_percent(table, peer, all);
}

static void print_nodes(const json_t *nodes)
{
    struct table table = table_new("lllllrrrrrr");
    json_t *node;
    size_t i;

    table_add_heading(&table,
                      "NODE|ROLE|STATE|PROTECTED|KEEPER|DIRTY|OLDEST|KEPT|LOG|HITS|PEER HITS");
    json_array_foreach (nodes, i, node)
        add_node(&table, node);
    table_print(&table);
}

/* Adds a row for each of the volume's devices, below the volume's own row. */
static void add_devices(struct table *table, const json_t *nodes, const char *volume,
                        size_t empty_columns)
{
    json_t *node, *device;
    size_t i, j;

    json_array_foreach (nodes, i, node) {
        json_array_foreach (json_object_get(node, "devices"), j, device) {
            if (strcmp(status_json_text(device, "volume"), volume) != 0)
                continue;
            table_add_row(table);
            table_add(table, "  %s on %s", status_json_text(device, "path"),
                      status_json_text(node, "name"));
            for (size_t column = 0; column < empty_columns; column++)
                table_add(table, "%s", "");
            table_add(table, "%s", status_json_text(device, "state"));
        }
    }
}

static bool any_has_one_writer(const json_t *cluster)
{
    json_t *volume;
    size_t i;

    json_array_foreach (json_object_get(cluster, "volumes"), i, volume) {
        if (strcmp(status_json_text(volume, "writers"), "one") == 0)
            return true;
    }
    return false;
}

static void add_writer(struct table *table, const json_t *volume)
{
    const char *writer = status_json_text(volume, "writer");
    const char *successor = status_json_text(volume, "moving_to");

    if (strcmp(status_json_text(volume, "writers"), "one") != 0)
        table_add(table, "%s", "any");
    else
        table_add(table, "%s%s%s", writer[0] ? writer : "-", successor[0] ? ", moving to " : "",
                  successor);
}

static void print_volumes(const json_t *cluster, bool names_servers)
{
    struct table table = table_new("lrlll");
    bool names_writers = any_has_one_writer(cluster);
    char heading[64];
    json_t *volume;
    size_t i;

    snprintf(heading, sizeof heading, "VOLUME|SIZE|%s%sSTATE", names_servers ? "SERVER|" : "",
             names_writers ? "WRITER|" : "");
    table_add_heading(&table, heading);
    json_array_foreach (json_object_get(cluster, "volumes"), i, volume) {
        const char *server = status_json_text(volume, "server");
        uint64_t size = status_json_number(volume, "size");

        table_add_row(&table);
        table_add(&table, "%s", status_json_text(volume, "name"));
        table_add(&table, "%s", size ? size_text(size).text : "-");
        if (names_servers)
            table_add(&table, "%s", server[0] ? server : "-");
        if (names_writers)
            add_writer(&table, volume);
        table_add(&table, "%s", status_warnings_describe_volume(volume).text);
        add_devices(&table, json_object_get(cluster, "nodes"), status_json_text(volume, "name"),
                    1U + names_servers + names_writers);
    }
    table_print(&table);
}

int ctl_status(struct invocation *call)
{
    json_t *cluster = cluster_status_collect(&call->admin, NULL);
    bool is_healthy = status_json_is_healthy(cluster);

    if (call->json) {
        json_dumpf(cluster, stdout, JSON_INDENT(2));
        printf("\n");
    } else {
        printf("%s\n\n", status_json_summary(cluster, &call->conf));
        print_nodes(json_object_get(cluster, "nodes"));
        printf("\n");
        disk_cache_table_print(NULL, cluster, 0);
        print_volumes(cluster, call->conf.server_count > 1);
        volume_tables_print_limits(cluster);
        status_warnings_print(cluster);
    }
    json_decref(cluster);
    return is_healthy ? 0 : 1;
}
