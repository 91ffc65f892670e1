#include "host/metrics.h"

#include "cluster/stats_json.h"
#include "cluster/status.h"
#include "host/metrics_text.h"
#include "host/volume_metrics.h"

#include <inttypes.h>

struct metric {
    const char *key, *name, *help;
};

static const struct metric gauges[] = {
    {"dirty_bytes", "dirty_bytes", "Written or zeroed, and not destaged."},
    {"unlogged_bytes", "unlogged_bytes", "Dirty, and in no log."},
    {"kept_bytes", "kept_bytes", "RAM spent on other nodes' writes."},
    {"log_used_bytes", "log_used_bytes", "Live data in the log."},
    {"log_capacity_bytes", "log_capacity_bytes", "Live data at which the log is full."},
    {"disk_cache_used_bytes", "disk_cache_used_bytes", "Blocks in the disk cache."},
    {"disk_cache_capacity_bytes", "disk_cache_capacity_bytes",
     "Room for blocks in the disk cache."},
};

static const struct metric counters[] = {
    {"read_local_blocks", "read_local_blocks_total",
     "Blocks read from this node's RAM, log or disk cache."},
    {"read_disk_cache_blocks", "read_disk_cache_blocks_total",
     "Blocks read from this node's disk cache."},
    {"read_peer_blocks", "read_peer_blocks_total", "Blocks read from another client."},
    {"read_server_blocks", "read_server_blocks_total", "Blocks read from the server."},
    {"forwarded_blocks", "forwarded_blocks_total", "Evicted blocks sent to another node."},
    {"peer_lookups", "peer_lookups_total", "Blocks asked of another client, in vain or not."},
    {"server_reads", "server_reads_total", "Read requests sent to the server."},
    {"segments_written", "segments_written_total", "Log segments begun."},
    {"segments_collected", "segments_collected_total", "Log segments made free again."},
    {"log_bytes", "log_written_bytes_total", "Bytes written to the log."},
    {"destaged_bytes", "destaged_bytes_total", "Bytes made durable on a backing store."},
    {"recovered_blocks", "recovered_blocks_total",
     "Blocks and zeroed ranges taken over from a failed primary."},
    {"messages_received", "messages_received_total", "Cluster messages, without heartbeats."},
    {"disk_cache_admitted_bytes", "disk_cache_admitted_bytes_total",
     "Bytes of the blocks that entered the disk cache."},
    {"disk_cache_written_bytes", "disk_cache_written_bytes_total",
     "Bytes written to the disk cache, with its metadata."},
    {"disk_cache_skipped_blocks", "disk_cache_skipped_blocks_total",
     "Blocks left out of the disk cache because it could not take them."},
    {"disk_cache_errors", "disk_cache_errors_total", "Faults of the disk cache."},
};

static uint64_t number_of(const json_t *object, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(object, key));
}

static const char *text_of(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));

    return text ? text : "";
}

static void print_numbers(FILE *file, const json_t *object, const char *type,
                          const struct metric *metrics, size_t count)
{
    for (const struct metric *metric = metrics; metric < metrics + count; metric++) {
        metrics_describe(file, metric->name, type, metric->help);
        fprintf(file, "defer_%s %" PRIu64 "\n", metric->name, number_of(object, metric->key));
    }
}

static void print_node(FILE *file, const json_t *node)
{
    metrics_describe(file, "info", "gauge", "Who this is, and its keeper if it has one.");
    metrics_print_label(file, "defer_info{node", text_of(node, "name"));
    metrics_print_label(file, ",role", text_of(node, "role"));
    metrics_print_label(file, ",keeper", text_of(node, "keeper"));
    fprintf(file, ",version=\"" DEFER_VERSION "\"} 1\n");
    metrics_describe(file, "config_info", "gauge", "Checksums of the config that this node runs.");
    metrics_print_label(file, "defer_config_info{layout", text_of(node, "layout_digest"));
    metrics_print_label(file, ",settings", text_of(node, "settings_digest"));
    fprintf(file, "} 1\n");
    metrics_describe(file, "protocol_version", "gauge",
                     "The newest cluster protocol that it speaks.");
    fprintf(file, "defer_protocol_version %" PRIu64 "\n", number_of(node, "protocol"));
    metrics_describe(file, "protected", "gauge",
                     "1 if every dirty byte has its configured redundancy.");
    fprintf(file, "defer_protected %d\n", json_is_true(json_object_get(node, "protected")));
    metrics_describe(file, "oldest_dirty_seconds", "gauge", "No dirty byte is older.");
    fprintf(file, "defer_oldest_dirty_seconds %.3f\n",
            (double)number_of(node, "oldest_dirty_ms") / 1000);
    print_numbers(file, node, "gauge", gauges, COUNT_OF(gauges));
    print_numbers(file, json_object_get(node, "counters"), "counter", counters, COUNT_OF(counters));
}

static void print_disk_cache(FILE *file, const char *state)
{
    metrics_describe(file, "disk_cache_info", "gauge",
                     "The state of the disk cache, if there is one.");
    if (!state[0])
        return;
    metrics_print_label(file, "defer_disk_cache_info{state", state);
    fprintf(file, "} 1\n");
}

/* A node may report several states for one volume. Returns a map from name to worst state. */
static json_t *find_worst(const json_t *views)
{
    json_t *worst = json_object(), *view;
    size_t i;

    json_array_foreach (views, i, view) {
        const char *name = text_of(view, "name");

        if (number_of(view, "state") >= number_of(worst, name))
            json_object_set(worst, name, json_object_get(view, "state"));
    }
    return worst;
}

static void print_volumes(FILE *file, const json_t *views)
{
    json_t *worst = find_worst(views), *value;
    const char *name;
    size_t i;

    metrics_describe(file, "volume_state", "gauge",
                     "1 for the state in which this node sees the volume.");
    json_object_foreach (worst, name, value) {
        for (int state = VOLUME_OK; state <= VOLUME_BLOCKED; state++) {
            metrics_print_label(file, "defer_volume_state{volume", name);
            fprintf(file, ",state=\"%s\"} %d\n", volume_state_names[state],
                    json_integer_value(value) == state);
        }
    }
    json_decref(worst);
    metrics_describe(file, "volume_size_bytes", "gauge",
                     "The volume's size. Only the server has it.");
    json_array_foreach (views, i, value) {
        if (number_of(value, "size") == 0)
            continue;
        metrics_print_label(file, "defer_volume_size_bytes{volume", text_of(value, "name"));
        fprintf(file, "} %" PRIu64 "\n", number_of(value, "size"));
    }
    metrics_describe(file, "volume_served", "gauge",
                     "1 if this server serves the volume, and 0 if it may.");
    json_array_foreach (views, i, value) {
        if (!json_object_get(value, "serves"))
            continue;
        metrics_print_label(file, "defer_volume_served{volume", text_of(value, "name"));
        fprintf(file, "} %d\n", json_is_true(json_object_get(value, "serves")));
    }
}

static void print_writers(FILE *file, const json_t *views)
{
    json_t *view;
    size_t i;

    metrics_describe(file, "volume_writer", "gauge",
                     "1 for the one host that may write the volume.");
    json_array_foreach (views, i, view) {
        if (!json_is_string(json_object_get(view, "writer")))
            continue;
        metrics_print_label(file, "defer_volume_writer{volume", text_of(view, "name"));
        metrics_print_label(file, ",writer", text_of(view, "writer"));
        fprintf(file, "} 1\n");
    }
    metrics_describe(file, "volume_fenced_hosts", "gauge",
                     "Former writers of the volume that are fenced.");
    json_array_foreach (views, i, view) {
        if (!json_object_get(view, "fenced"))
            continue;
        metrics_print_label(file, "defer_volume_fenced_hosts{volume", text_of(view, "name"));
        fprintf(file, "} %zu\n", json_array_size(json_object_get(view, "fenced")));
    }
}

static void print_devices(FILE *file, const json_t *devices)
{
    json_t *device;
    size_t i;

    metrics_describe(file, "device_ok", "gauge", "1 if an attached device is being served.");
    json_array_foreach (devices, i, device) {
        metrics_print_label(file, "defer_device_ok{device", text_of(device, "path"));
        metrics_print_label(file, ",volume", text_of(device, "volume"));
        fprintf(file, "} %d\n", strcmp(text_of(device, "state"), "ok") == 0);
    }
}

static void print_health(FILE *file, const json_t *entries)
{
    json_t *entry;
    size_t i;

    metrics_describe(file, "healthy", "gauge",
                     "1 if this store, log, state, link or config is ok.");
    json_array_foreach (entries, i, entry) {
        metrics_print_label(file, "defer_healthy{kind", text_of(entry, "kind"));
        metrics_print_label(file, ",name", text_of(entry, "name"));
        fprintf(file, "} %d\n", !json_object_get(entry, "advice"));
    }
    metrics_describe(file, "health_info", "gauge", "The state of each of those.");
    json_array_foreach (entries, i, entry) {
        metrics_print_label(file, "defer_health_info{kind", text_of(entry, "kind"));
        metrics_print_label(file, ",name", text_of(entry, "name"));
        metrics_print_label(file, ",state", text_of(entry, "state"));
        fprintf(file, "} 1\n");
    }
}

static void print_waiting(FILE *file, json_t *counts)
{
    const char *name;
    json_t *count;

    metrics_describe(file, "volume_waiting_requests", "gauge",
                     "NBD requests that this node has left unanswered for half a second.");
    json_object_foreach (counts, name, count) {
        metrics_print_label(file, "defer_volume_waiting_requests{volume", name);
        fprintf(file, "} %" PRIu64 "\n", (uint64_t)json_integer_value(count));
    }
}

static void print_io_stats(FILE *file, const json_t *node)
{
    static const struct metric totals[] = {
        {"bytes", "request_bytes_total", "Bytes of the NBD requests that succeeded."},
        {"errors", "request_errors_total", "Valid NBD requests that failed."},
    };

    for (size_t i = 0; i < COUNT_OF(totals); i++) {
        metrics_describe(file, totals[i].name, "counter", totals[i].help);
        for (size_t kind = 0; kind < IO_STATS_KINDS; kind++)
            fprintf(
                file, "defer_%s{command=\"%s\"} %" PRIu64 "\n", totals[i].name,
                io_stats_names[kind],
                number_of(json_object_get(json_object_get(node, "requests"), io_stats_names[kind]),
                          totals[i].key));
    }
    metrics_describe(file, "request_duration_seconds", "histogram",
                     "From reading an NBD request to queueing its reply.");
    for (enum io_stats_kind kind = 0; kind < IO_STATS_KINDS; kind++) {
        struct io_stats stats = io_stats_from_json(node, kind);

        metrics_print_histogram(file, "request_duration_seconds", NULL, kind, &stats);
    }
}

void metrics_print(FILE *file, const json_t *status)
{
    const json_t *node = json_object_get(status, "node");

    print_node(file, node);
    print_disk_cache(file, text_of(node, "disk_cache_state"));
    print_volumes(file, json_object_get(status, "volumes"));
    print_writers(file, json_object_get(status, "volumes"));
    print_waiting(file, json_object_get(status, "waiting"));
    print_health(file, json_object_get(node, "health"));
    print_devices(file, json_object_get(node, "devices"));
    print_io_stats(file, node);
    volume_metrics_print(file, json_object_get(node, "volumes"));
}
