#include "ctl/common/disk_cache_table.h"

#include "base/units.h"
#include "ctl/common/status_json.h"
#include "ctl/common/table.h"

#include <stdio.h>

static void add_tiers(struct table *table, const json_t *before, const json_t *now)
{
    uint64_t local = status_json_increase(before, now, "read_local_blocks");
    uint64_t disk = min_u64(status_json_increase(before, now, "read_disk_cache_blocks"), local);
    uint64_t peer = status_json_increase(before, now, "read_peer_blocks");
    uint64_t server = status_json_increase(before, now, "read_server_blocks");
    uint64_t tiers[] = {local - disk, disk, peer, server};

    for (size_t i = 0; i < COUNT_OF(tiers); i++)
        table_add_percent(table, tiers[i], local + peer + server);
}

static void add_node(struct table *table, const json_t *before, const json_t *now, double seconds)
{
    uint64_t written_bytes = status_json_increase(before, now, "disk_cache_written_bytes");

    table_add_row(table);
    table_add(table, "%s", status_json_text(now, "name"));
    table_add(table, "%s", status_json_text(now, "disk_cache_state"));
    table_add(table, "%s", size_text(status_json_number(now, "disk_cache_used_bytes")).text);
    table_add(table, "%s", size_text(status_json_number(now, "disk_cache_capacity_bytes")).text);
    table_add(table, "%s",
              size_text(before ? (uint64_t)((double)written_bytes / seconds) : written_bytes).text);
    add_tiers(table, before, now);
}

void disk_cache_table_print(const json_t *before, const json_t *now, double seconds)
{
    struct table table = {0};
    json_t *node;
    size_t i;

    json_array_foreach (json_object_get(now, "nodes"), i, node) {
        if (!status_json_text(node, "disk_cache_state")[0])
            continue;
        if (!table.rows) {
            table = table_new("llrrrrrrr");
            table_add_heading(
                &table, before ? "NODE|DISK CACHE|USED|CAPACITY|WRITTEN/s|RAM|DISK|PEER|SERVER"
                               : "NODE|DISK CACHE|USED|CAPACITY|WRITTEN|RAM|DISK|PEER|SERVER");
        }
        add_node(&table, before ? status_json_earlier(before, node) : NULL, node, seconds);
    }
    if (!table.rows)
        return;
    table_print(&table);
    printf("\n");
}
