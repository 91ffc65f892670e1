#include "ctl/common/cluster_status.h"

#include "conf/coordinator.h"
#include "ctl/common/status_warnings.h"
#include "ctl/common/volume_totals.h"

#include <stdio.h>
#include <stdlib.h>

enum {
    ANSWER_MS = 2000
};

static void worsen(json_t *volume, uint64_t state, const char *advice)
{
    uint64_t old = VOLUME_OK;

    while (strcmp(volume_state_names[old], status_json_text(volume, "state")) != 0)
        old++;
    if (state <= old || state > VOLUME_BLOCKED)
        return;
    json_object_set_new(volume, "state", json_string(volume_state_names[state]));
    json_object_set_new(volume, "advice", status_string(advice));
}

/* The status of a volume that no server is serving. */
struct unserved {
    uint64_t state; /* the best that any of its servers has reported */
    char advice[1024];
};

/* Keeps the best state. A standby that has not taken over yet still reports the volume as ok. */
static void note_unserved(struct unserved *unserved, uint64_t state, const char *advice)
{
    if (unserved->advice[0] && state >= unserved->state)
        return;
    unserved->state = state;
    text_copy(unserved->advice, sizeof unserved->advice, advice);
}

static void note_server(json_t *volume, const char *node, bool is_read_only)
{
    if (json_is_null(json_object_get(volume, "server")))
        json_object_set_new(volume, "server", status_string(node));
    else if (!is_read_only)
        worsen(volume, VOLUME_BLOCKED,
               "two servers serve it; stop one, and give both the same config and the same Ceph");
}

/* Only the server that serves the volume has these, unless it is of an older release. Such a
 * server lets every host write. */
static void copy_writer(json_t *volume, const json_t *view)
{
    static const char *const keys[] = {"writers", "writer", "moving_to", "moved_from", "fenced"};

    if (json_is_true(json_object_get(view, "serves")))
        json_object_set_new(volume, "writers", json_string(conf_writers_names[WRITERS_ANY]));
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        if (json_object_get(view, keys[i]))
            json_object_set(volume, keys[i], json_object_get(view, keys[i]));
    }
}

static void merge_volumes(json_t *cluster, const struct conf *conf, const json_t *answer,
                          struct unserved *unserved_volumes)
{
    const json_t *volumes = json_object_get(cluster, "volumes");
    const char *node = status_json_text(json_object_get(answer, "node"), "name");
    json_t *view, *volume;
    size_t i, j;

    json_array_foreach (json_object_get(answer, "volumes"), i, view) {
        const json_t *serves = json_object_get(view, "serves");
        uint64_t state = status_json_number(view, "state");

        json_array_foreach (volumes, j, volume) {
            if (strcmp(status_json_text(volume, "name"), status_json_text(view, "name")) != 0)
                continue;
            if (status_json_number(view, "size"))
                json_object_set(volume, "size", json_object_get(view, "size"));
            copy_writer(volume, view);
            if (json_is_true(serves))
                note_server(volume, node, conf->volumes[j].read_only);
            if (!json_is_false(serves)) {
                worsen(volume, state, status_json_text(view, "advice"));
                continue;
            }
            note_unserved(&unserved_volumes[j], max_u64(state, VOLUME_RECOVERING),
                          state ? status_json_text(view, "advice")
                                : "its server is silent, and its standby is about to take over");
            if (state != VOLUME_OK)
                status_warnings_add_one(cluster, "%s cannot serve volume %s now: %s", node,
                                        status_json_text(volume, "name"),
                                        status_json_text(view, "advice"));
        }
    }
}

static void add_waiting(json_t *cluster, const json_t *counts)
{
    json_t *volume;
    size_t i;

    json_array_foreach (json_object_get(cluster, "volumes"), i, volume) {
        uint64_t count = status_json_number(volume, "waiting_requests") +
                         status_json_number(counts, status_json_text(volume, "name"));

        json_object_set_new(volume, "waiting_requests", json_integer((json_int_t)count));
    }
}

static void add_absent(json_t *cluster, const struct conf *conf, const struct conf_node *node,
                       const struct query *query, struct unserved *unserved_volumes)
{
    bool is_server = node->is_server, is_explained = false;
    char advice[512];

    json_array_append_new(json_object_get(cluster, "nodes"),
                          json_pack("{so ss ss}", "name", status_string(node->name), "role",
                                    is_server ? "server" : "client", "state", "down"));
    if (query->was_refused)
        snprintf(advice, sizeof advice, "%s at %s refuses deferctl: %s", node->name,
                 node->address.text, query->text);
    else
        snprintf(advice, sizeof advice, "%s %s at %s is down (%s); start %s there",
                 is_server ? "server" : "client", node->name, node->address.text,
                 query->text && query->result ? query->text : "no answer",
                 is_server ? "nbdsrv" : "deferd");
    for (size_t i = 0; i < conf->volume_count; i++) {
        struct conf_coordinator coordinator = conf_coordinator_of(conf, &conf->volumes[i]);

        if (!conf_may_run(&coordinator, node))
            continue;
        note_unserved(&unserved_volumes[i], VOLUME_BLOCKED, advice);
        is_explained |= coordinator.server_count == 1;
    }
    if (!is_explained)
        status_warnings_add_one(cluster, "%s", advice);
}

static void add_node(json_t *cluster, const struct conf *conf, const struct conf_node *node,
                     const struct query *query, struct unserved *unserved_volumes)
{
    json_t *answer = query->is_done && query->result == 0 ? json_loads(query->text, 0, NULL) : NULL;
    json_t *warning;
    size_t i;

    if (json_is_object(json_object_get(answer, "node"))) {
        json_array_append(json_object_get(cluster, "nodes"), json_object_get(answer, "node"));
        merge_volumes(cluster, conf, answer, unserved_volumes);
        add_waiting(cluster, json_object_get(answer, "waiting"));
        json_array_foreach (json_object_get(answer, "warnings"), i, warning) {
            if (json_is_string(warning))
                status_warnings_add_one(cluster, "%s: %s", node->name, json_string_value(warning));
        }
    } else {
        add_absent(cluster, conf, node, query, unserved_volumes);
    }
    json_decref(answer);
}

/* Runs before the clients' replies are merged, because a server knows better why they cannot
 * join. */
static void add_unserved(json_t *cluster, const struct unserved *unserved_volumes)
{
    json_t *volume;
    size_t i;

    json_array_foreach (json_object_get(cluster, "volumes"), i, volume) {
        if (json_is_null(json_object_get(volume, "server")) && unserved_volumes[i].advice[0])
            worsen(volume, unserved_volumes[i].state, unserved_volumes[i].advice);
    }
}

json_t *cluster_status_collect(struct admin_client *admin, const bool *skipped)
{
    const struct conf *conf = admin->conf;
    size_t count = conf_node_count(conf);
    struct query *queries = calloc(count, sizeof *queries);
    struct unserved *unserved_volumes = calloc(conf->volume_count, sizeof *unserved_volumes);
    json_t *cluster = json_pack("{s[] s[] s[]}", "nodes", "volumes", "warnings");

    ASSERT(queries && unserved_volumes && cluster);
    for (size_t i = 0; i < conf->volume_count; i++)
        json_array_append_new(json_object_get(cluster, "volumes"),
                              json_pack("{so sI ss sn si ss sn sn s[] s[]}", "name",
                                        status_string(conf->volumes[i].name), "size",
                                        (json_int_t)conf->volumes[i].size, "state",
                                        volume_state_names[VOLUME_OK], "server", "waiting_requests",
                                        0, "writers", conf_writers_names[conf->volumes[i].writers],
                                        "writer", "moving_to", "moved_from", "fenced"));
    for (size_t i = 0; i < count; i++) {
        if (skipped && skipped[i])
            queries[i] = (struct query){.is_done = true, .result = -1};
        else
            query_start(&queries[i], admin, conf_node(conf, i), MESSAGE_STATUS, "");
    }
    admin_client_wait(admin, queries, count, ANSWER_MS);
    for (size_t i = 0; i < count; i++) {
        add_node(cluster, conf, conf_node(conf, i), &queries[i], unserved_volumes);
        if (i + 1 == conf->server_count)
            add_unserved(cluster, unserved_volumes);
        query_free(&queries[i]);
    }
    volume_totals_add_to_status(cluster);
    status_warnings_add(cluster, conf);
    free(unserved_volumes);
    free(queries);
    return cluster;
}
