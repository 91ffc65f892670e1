#include "host/volume_metrics.h"

#include "cluster/stats_json.h"
#include "host/metrics_text.h"

#include <inttypes.h>

struct metric {
    const char *key, *name, *help;
};

static const struct metric gauges[] = {
    {"dirty_bytes", "volume_dirty_bytes", "Written or zeroed, and not destaged by this node."},
    {"max_iops", "volume_max_iops", "The limit on requests a second at this node, or 0."},
    {"max_bandwidth", "volume_max_bandwidth_bytes",
     "The limit on bytes a second at this node, or 0."},
};

static const struct metric counters[] = {
    {"read_local_blocks", "volume_read_local_blocks_total",
     "Blocks read from this node's RAM, log or disk cache."},
    {"read_disk_cache_blocks", "volume_read_disk_cache_blocks_total",
     "Blocks read from this node's disk cache."},
    {"read_peer_blocks", "volume_read_peer_blocks_total", "Blocks read from another client."},
    {"read_server_blocks", "volume_read_server_blocks_total", "Blocks read from the server."},
    {"throttled_requests", "volume_throttled_requests_total",
     "Requests that had to wait for the volume's limits."},
};

static const struct metric request_totals[] = {
    {"bytes", "volume_request_bytes_total", "Bytes of the NBD requests that succeeded."},
    {"errors", "volume_request_errors_total", "Valid NBD requests that failed."},
};

/* Looks in the member `group` of the object, unless that is NULL. */
static uint64_t number_of(const json_t *object, const char *group, const char *key)
{
    return (uint64_t)json_integer_value(
        json_object_get(group ? json_object_get(object, group) : object, key));
}

static void print_numbers(FILE *file, json_t *volumes, const char *group, const char *type,
                          const struct metric *metric)
{
    const char *name;
    json_t *volume;

    metrics_describe(file, metric->name, type, metric->help);
    json_object_foreach (volumes, name, volume) {
        metrics_begin_sample(file, metric->name, "", name, NULL);
        fprintf(file, "} %" PRIu64 "\n", number_of(volume, group, metric->key));
    }
}

static void print_throttled_time(FILE *file, json_t *volumes)
{
    static const char metric[] = "volume_throttled_seconds_total";
    const char *name;
    json_t *volume;

    metrics_describe(file, metric, "counter",
                     "Time in which at least one request waited for the volume's limits.");
    json_object_foreach (volumes, name, volume) {
        metrics_begin_sample(file, metric, "", name, NULL);
        fprintf(file, "} %.6f\n", (double)number_of(volume, "counters", "throttled_us") / 1e6);
    }
}

static void print_connections(FILE *file, json_t *volumes)
{
    static const char metric[] = "volume_connections";
    const char *name;
    json_t *volume;

    metrics_describe(file, metric, "gauge", "NBD connections and attached devices at this node.");
    json_object_foreach (volumes, name, volume) {
        for (size_t kind = 0; kind < CONNECTION_KINDS; kind++) {
            metrics_begin_sample(file, metric, "", name, NULL);
            fprintf(file, ",kind=\"%s\"} %" PRIu64 "\n", connection_kind_names[kind],
                    number_of(volume, "connection_counts", connection_kind_names[kind]));
        }
    }
}

static void print_request_totals(FILE *file, json_t *volumes, const struct metric *metric)
{
    const char *name;
    json_t *volume;

    metrics_describe(file, metric->name, "counter", metric->help);
    json_object_foreach (volumes, name, volume) {
        for (size_t kind = 0; kind < IO_STATS_KINDS; kind++) {
            metrics_begin_sample(file, metric->name, "", name, io_stats_names[kind]);
            fprintf(
                file, "} %" PRIu64 "\n",
                number_of(json_object_get(volume, "requests"), io_stats_names[kind], metric->key));
        }
    }
}

/* A histogram has 23 series, so it appears only with its first request. */
static void print_durations(FILE *file, json_t *volumes)
{
    static const char metric[] = "volume_request_duration_seconds";
    const char *name;
    json_t *volume;

    metrics_describe(file, metric, "histogram",
                     "From reading an NBD request to queueing its reply.");
    json_object_foreach (volumes, name, volume) {
        for (enum io_stats_kind kind = 0; kind < IO_STATS_KINDS; kind++) {
            struct io_stats stats = io_stats_from_json(volume, kind);

            if (stats.count)
                metrics_print_histogram(file, metric, name, kind, &stats);
        }
    }
}

void volume_metrics_print(FILE *file, json_t *volumes)
{
    for (size_t i = 0; i < COUNT_OF(gauges); i++)
        print_numbers(file, volumes, NULL, "gauge", &gauges[i]);
    for (size_t i = 0; i < COUNT_OF(counters); i++)
        print_numbers(file, volumes, "counters", "counter", &counters[i]);
    print_throttled_time(file, volumes);
    print_connections(file, volumes);
    for (size_t i = 0; i < COUNT_OF(request_totals); i++)
        print_request_totals(file, volumes, &request_totals[i]);
    print_durations(file, volumes);
}
