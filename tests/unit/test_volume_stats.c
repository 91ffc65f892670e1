#include "cluster/stats_json.h"
#include "cluster/status.h"
#include "host/volume_metrics.h"

#include <criterion/criterion.h>

/* Every figure differs from the others, and has ten digits. */
static struct volume_stats busy_volume(void)
{
    struct volume_stats stats = {.dirty_bytes = 7, .connections = {3, 1}, .limits = {2000, GIB}};
    uint64_t next = GIB;

    for (struct io_stats *kind = stats.requests; kind < stats.requests + IO_STATS_KINDS; kind++) {
        *kind = (struct io_stats){
            .count = next, .errors = next + 1, .bytes = next + 2, .total_us = next + 3};
        next += 4;
        for (size_t i = 0; i < IO_STATS_BUCKETS; i++)
            kind->buckets[i] = next++;
    }
    for (size_t i = 0; i < VOLUME_COUNTERS; i++)
        stats.counters[i] = next++;
    return stats;
}

Test(volume_stats, every_figure_survives_the_way_to_deferctl)
{
    struct volume_stats sent = busy_volume(), received;
    json_t *entry;

    sent.requests[IO_STATS_ZERO] = (struct io_stats){0};
    sent.requests[IO_STATS_FLUSH] = (struct io_stats){.count = 1, .buckets = {[3] = 1}};
    entry = volume_stats_to_json(&sent, STATS_SPARSE);
    received = volume_stats_from_json(entry);
    cr_assert_arr_eq(received.requests, sent.requests, sizeof sent.requests);
    cr_assert_arr_eq(received.counters, sent.counters, sizeof sent.counters);
    cr_assert_arr_eq(received.connections, sent.connections, sizeof sent.connections);
    cr_assert(received.dirty_bytes == 7 && volume_limits_equal(received.limits, sent.limits));
    json_decref(entry);
}

/* A link can queue about 4 MiB of a reply. */
Test(volume_stats, of_4096_volumes_the_idle_ones_take_no_room_and_1024_busy_ones_fit_a_reply)
{
    struct volume_stats busy = busy_volume(), idle = {0};
    struct node_status status = {0};

    for (unsigned i = 0; i < 4096; i++) {
        char name[NAME_BYTES];

        snprintf(name, sizeof name, "%063u", i);
        status_add_volume_stats(&status, name, i % 4 ? &idle : &busy);
    }
    cr_assert_eq(json_object_size(status.volume_stats), 1024);
    cr_assert_lt(json_dumpb(status.volume_stats, NULL, 0, JSON_COMPACT), 2 * MIB);
    status_free(&status);
}

Test(volume_stats, any_name_stays_within_its_label)
{
    struct volume_stats stats = {.dirty_bytes = 7};
    struct node_status status = {0};
    size_t length;
    char *text;
    FILE *file = open_memstream(&text, &length);

    status_add_volume_stats(&status, "a\"} 1\n\\%s\xc3\xa9", &stats);
    status_add_volume_stats(&status, "latin \xe9", &stats);
    volume_metrics_print(file, status.volume_stats);
    fclose(file);
    cr_assert(strstr(text, "\ndefer_volume_dirty_bytes{volume=\"a\\\"} 1\\n\\\\%s\xc3\xa9\"} 7\n"));
    cr_assert(strstr(text, "\ndefer_volume_dirty_bytes{volume=\"latin ?\"} 7\n"));
    free(text);
    status_free(&status);
}
