/* `deferctl top`: shows each node's and volume's activity since the previous sample. */
#include "base/units.h"
#include "cluster/stats_json.h"
#include "ctl/common/cluster_status.h"
#include "ctl/common/disk_cache_table.h"
#include "ctl/common/status_warnings.h"
#include "ctl/common/table.h"
#include "ctl/common/volume_tables.h"
#include "ctl/ctl.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    INTERVAL_MS = 1000,
    TERMINAL_VOLUMES_MAX = 20, /* more would push the busiest ones off the screen */
};

struct span {
    const json_t *before, *now; /* two samples of one node */
    double seconds;
};

static uint64_t counter(const struct span *span, const char *key)
{
    return status_json_increase(span->before, span->now, key);
}

static void add_node(struct table *table, const struct span *span)
{
    static const char *const sources[] = {"read_local_blocks", "read_peer_blocks",
                                          "read_server_blocks"};
    uint64_t all = 0;

    table_add_row(table);
    table_add(table, "%s", status_json_text(span->now, "name"));
    if (!status_json_is(span->now, "up")) {
        table_add(table, "down");
        return;
    }
    table_add(table, "%s", json_is_true(json_object_get(span->now, "protected")) ? "yes" : "NO");
    table_add(table, "%s", size_text(status_json_number(span->now, "dirty_bytes")).text);
    table_add_rate(table, counter(span, "log_bytes"), span->seconds);
    table_add_rate(table, counter(span, "destaged_bytes"), span->seconds);
    for (size_t i = 0; i < COUNT_OF(sources); i++)
        all += counter(span, sources[i]);
    for (size_t i = 0; all && i < COUNT_OF(sources); i++)
        table_add(table, "%.0f%%", 100.0 * (double)counter(span, sources[i]) / (double)all);
}

static void add_io_stats(struct table *table, const struct span *span, enum io_stats_kind kind)
{
    static const unsigned percents[] = {50, 90, 99};
    struct io_stats before = io_stats_from_json(span->before, kind);
    struct io_stats now = io_stats_from_json(span->now, kind);

    io_stats_subtract(&now, &before);
    if (now.count == 0)
        return;
    table_add_row(table);
    table_add(table, "%s", status_json_text(span->now, "name"));
    table_add(table, "%s", io_stats_names[kind]);
    table_add(table, "%.0f", (double)now.count / span->seconds);
    table_add_rate(table, now.bytes, span->seconds);
    for (size_t i = 0; i < COUNT_OF(percents); i++)
        table_add_latency(table, io_stats_percentile_us(&now, percents[i]));
    table_add(table, "%u", (unsigned)now.errors);
}

static void print_frame(const struct conf *conf, const json_t *before, const json_t *now,
                        double seconds)
{
    struct table nodes = table_new("llrrrrrr"), requests = table_new("llrrrrrr");
    json_t *entry;
    size_t i;

    table_add_heading(&nodes, "NODE|PROTECTED|DIRTY|LOGGED/s|DESTAGED/s|HITS|PEER|SERVER");
    table_add_heading(&requests, "NODE|REQUEST|IOPS|BYTES/s|p50|p90|p99|ERRORS");
    json_array_foreach (json_object_get(now, "nodes"), i, entry) {
        struct span span = {status_json_earlier(before, entry), entry, seconds};

        add_node(&nodes, &span);
        for (enum io_stats_kind kind = 0; kind < IO_STATS_KINDS; kind++)
            add_io_stats(&requests, &span, kind);
    }
    printf("%s%s\n\n", isatty(STDOUT_FILENO) ? "\033[H\033[J" : "", status_json_summary(now, conf));
    table_print(&nodes);
    printf("\n");
    disk_cache_table_print(before, now, seconds);
    table_print(&requests);
    printf("\n");
    volume_tables_print_activity(before, now, seconds,
                                 isatty(STDOUT_FILENO) ? TERMINAL_VOLUMES_MAX : SIZE_MAX);
    json_array_foreach (json_object_get(now, "volumes"), i, entry) {
        if (!status_json_is(entry, "ok") || status_json_number(entry, "waiting_requests"))
            table_print_line("volume %s is %s", status_json_text(entry, "name"),
                             status_warnings_describe_volume(entry).text);
    }
    status_warnings_print(now);
}

static uint64_t parse_count(struct invocation *call)
{
    if (!call->count)
        return UINT64_MAX;
    if (strlen(call->count) > 9 || call->count[strspn(call->count, "0123456789")] ||
        strtoull(call->count, NULL, 10) == 0)
        cli_misuse(&call->cli, "--count needs a number from 1, not \"%s\"", call->count);
    return strtoull(call->count, NULL, 10);
}

int ctl_top(struct invocation *call)
{
    uint64_t count = parse_count(call), before_ms = io_now_ms(call->admin.io);
    json_t *before = cluster_status_collect(&call->admin, NULL);
    bool is_healthy;

    do {
        uint64_t now_ms;
        json_t *now;

        admin_client_wait(&call->admin, NULL, 0, INTERVAL_MS);
        now_ms = io_now_ms(call->admin.io);
        now = cluster_status_collect(&call->admin, NULL);
        print_frame(&call->conf, before, now, (double)(now_ms - before_ms) / 1000);
        json_decref(before);
        before = now;
        before_ms = now_ms;
    } while (--count > 0 && fflush(stdout) == 0);
    is_healthy = status_json_is_healthy(before);
    json_decref(before);
    return is_healthy ? 0 : 1;
}
