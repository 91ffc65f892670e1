#include "ctl/survey.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    ANSWER_MS = 2000
};

const char *survey_text(const json_t *entry, const char *key)
{
    const char *text = json_string_value(json_object_get(entry, key));

    return text ? text : "";
}

uint64_t survey_number(const json_t *entry, const char *key)
{
    const json_t *number = json_object_get(entry, key);

    if (!number)
        number = json_object_get(json_object_get(entry, "counters"), key);
    return (uint64_t)json_integer_value(number);
}

uint64_t survey_total(const json_t *survey, const char *key)
{
    uint64_t total = 0;
    json_t *node;
    size_t i;

    json_array_foreach (json_object_get(survey, "nodes"), i, node)
        total += survey_number(node, key);
    return total;
}

static json_t *find(const json_t *array, const char *name)
{
    json_t *entry;
    size_t i;

    json_array_foreach (array, i, entry) {
        if (strcmp(survey_text(entry, "name"), name) == 0)
            return entry;
    }
    return NULL;
}

const json_t *survey_find(const json_t *survey, const char *list, const char *name)
{
    return find(json_object_get(survey, list), name);
}

bool survey_is(const json_t *entry, const char *state)
{
    return strcmp(survey_text(entry, "state"), state) == 0;
}

static bool all_are(const json_t *array, const char *state)
{
    json_t *entry;
    size_t i;

    json_array_foreach (array, i, entry) {
        if (!survey_is(entry, state))
            return false;
    }
    return true;
}

bool survey_is_healthy(const json_t *survey)
{
    return all_are(json_object_get(survey, "nodes"), "up") &&
           all_are(json_object_get(survey, "volumes"), volume_state_names[VOLUME_OK]);
}

const char *survey_verdict(const json_t *survey, const struct conf *conf)
{
    json_t *node;
    size_t i;

    json_array_foreach (json_object_get(survey, "nodes"), i, node) {
        if (json_is_false(json_object_get(node, "protected")))
            return "NOT PROTECTED: some dirty data has fewer copies than it should.";
    }
    if (!all_are(json_object_get(survey, "volumes"), volume_state_names[VOLUME_OK]))
        return "NEEDS ATTENTION: not every volume is ok.";
    for (i = 0; i < conf->volume_count; i++) {
        if (!conf->volumes[i].read_only && conf->volumes[i].mode.protection == PROTECTION_NONE)
            return "As configured: writes to volumes with protection = \"none\" have one copy.";
    }
    return survey_is_healthy(survey) ? "All answered writes are protected."
                                     : "The writes of the nodes that are up are protected.";
}

PRINTF(2, 3) static void warn(json_t *survey, const char *format, ...)
{
    va_list arguments;
    char text[1024];

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    json_array_append_new(json_object_get(survey, "warnings"), status_string(text));
}

static void look_for_trouble(json_t *survey, const json_t *node)
{
    uint64_t capacity = survey_number(node, "log_capacity_bytes");
    const char *name = survey_text(node, "name");
    json_t *device;
    size_t i;

    if (capacity && survey_number(node, "log_used_bytes") >= capacity / 10 * 9)
        warn(survey,
             "the log of %s is full, so writes go at the pace of the backing store; check "
             "that, or raise `log_size`",
             name);
    json_array_foreach (json_object_get(node, "devices"), i, device) {
        if (!survey_is(device, "ok"))
            warn(survey, "%s on %s is %s: %s", survey_text(device, "path"), name,
                 survey_text(device, "state"), survey_text(device, "advice"));
    }
}

static void worsen(json_t *volume, uint64_t state, const char *advice)
{
    uint64_t old = VOLUME_OK;

    while (strcmp(volume_state_names[old], survey_text(volume, "state")) != 0)
        old++;
    if (state <= old || state > VOLUME_BLOCKED)
        return;
    json_object_set_new(volume, "state", json_string(volume_state_names[state]));
    json_object_set_new(volume, "advice", status_string(advice));
}

static void merge_volumes(json_t *volumes, const json_t *views)
{
    json_t *view;
    size_t i;

    json_array_foreach (views, i, view) {
        json_t *volume = find(volumes, survey_text(view, "name"));

        if (!volume)
            continue;
        if (survey_number(view, "size"))
            json_object_set(volume, "size", json_object_get(view, "size"));
        worsen(volume, survey_number(view, "state"), survey_text(view, "advice"));
    }
}

static void add_node(json_t *survey, const struct conf *conf, const struct conf_node *node,
                     const struct query *query)
{
    json_t *answer = query->is_done && query->result == 0 ? json_loads(query->text, 0, NULL) : NULL;
    json_t *nodes = json_object_get(survey, "nodes"), *volumes = json_object_get(survey, "volumes");
    bool is_server = node == conf_server(conf);
    char advice[512];
    json_t *volume;
    size_t i;

    if (json_is_object(json_object_get(answer, "node"))) {
        json_array_append(nodes, json_object_get(answer, "node"));
        merge_volumes(volumes, json_object_get(answer, "volumes"));
        look_for_trouble(survey, json_object_get(answer, "node"));
        json_decref(answer);
        return;
    }
    json_decref(answer);
    json_array_append_new(nodes, json_pack("{so ss ss}", "name", status_string(node->name), "role",
                                           is_server ? "server" : "client", "state", "down"));
    if (query->was_refused)
        snprintf(advice, sizeof advice, "%s at %s refuses deferctl: %s", node->name,
                 node->address.text, query->text);
    else
        snprintf(advice, sizeof advice, "%s %s at %s is down (%s); start %s there",
                 is_server ? "server" : "client", node->name, node->address.text,
                 query->text && query->result ? query->text : "no answer",
                 is_server ? "nbdsrv" : "deferd");
    if (!is_server)
        warn(survey, "%s", advice);
    json_array_foreach (volumes, i, volume) {
        if (is_server)
            worsen(volume, VOLUME_BLOCKED, advice);
    }
}

json_t *survey_take(struct asker *asker, const bool *skipped)
{
    const struct conf *conf = asker->conf;
    size_t count = conf_node_count(conf);
    struct query *queries = calloc(count, sizeof *queries);
    json_t *survey = json_pack("{s[] s[] s[]}", "nodes", "volumes", "warnings");

    ASSERT(queries && survey);
    for (size_t i = 0; i < conf->volume_count; i++)
        json_array_append_new(json_object_get(survey, "volumes"),
                              json_pack("{so sI ss}", "name", status_string(conf->volumes[i].name),
                                        "size", (json_int_t)conf->volumes[i].size, "state",
                                        volume_state_names[VOLUME_OK]));
    for (size_t i = 0; i < count; i++) {
        if (skipped && skipped[i])
            queries[i] = (struct query){.is_done = true, .result = -1};
        else
            query_start(&queries[i], asker, &conf->nodes[i], MESSAGE_STATUS, "");
    }
    asker_wait(asker, queries, count, ANSWER_MS);
    for (size_t i = 0; i < count; i++) {
        add_node(survey, conf, &conf->nodes[i], &queries[i]);
        query_free(&queries[i]);
    }
    free(queries);
    return survey;
}
