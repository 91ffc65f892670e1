#include "ctl/common/status_json.h"

#include <string.h>

const char *status_json_text(const json_t *entry, const char *key)
{
    const char *text = json_string_value(json_object_get(entry, key));

    return text ? text : "";
}

uint64_t status_json_number(const json_t *entry, const char *key)
{
    const json_t *number = json_object_get(entry, key);

    if (!number)
        number = json_object_get(json_object_get(entry, "counters"), key);
    return (uint64_t)json_integer_value(number);
}

uint64_t status_json_increase(const json_t *before, const json_t *now, const char *key)
{
    return counter_increase(status_json_number(before, key), status_json_number(now, key));
}

const json_t *status_json_earlier(const json_t *cluster, const json_t *node)
{
    const json_t *earlier = status_json_find(cluster, "nodes", status_json_text(node, "name"));

    return status_json_is(earlier, "up") ? earlier : node;
}

uint64_t status_json_total(const json_t *cluster, const char *key)
{
    uint64_t total = 0;
    json_t *node;
    size_t i;

    json_array_foreach (json_object_get(cluster, "nodes"), i, node)
        total += status_json_number(node, key);
    return total;
}

static json_t *find(const json_t *array, const char *name)
{
    json_t *entry;
    size_t i;

    json_array_foreach (array, i, entry) {
        if (strcmp(status_json_text(entry, "name"), name) == 0)
            return entry;
    }
    return NULL;
}

const json_t *status_json_find(const json_t *cluster, const char *list, const char *name)
{
    return find(json_object_get(cluster, list), name);
}

bool status_json_is(const json_t *entry, const char *state)
{
    return strcmp(status_json_text(entry, "state"), state) == 0;
}

static bool all_are(const json_t *array, const char *state)
{
    json_t *entry;
    size_t i;

    json_array_foreach (array, i, entry) {
        if (!status_json_is(entry, state))
            return false;
    }
    return true;
}

json_t *status_json_find_health(const json_t *node, enum health_kind kind, const char *name)
{
    json_t *entry;
    size_t i;

    json_array_foreach (json_object_get(node, "health"), i, entry) {
        if (strcmp(status_json_text(entry, "kind"), health_kind_names[kind]) == 0 &&
            (!name || strcmp(status_json_text(entry, "name"), name) == 0))
            return entry;
    }
    return NULL;
}

static bool nodes_are_healthy(const json_t *cluster)
{
    json_t *node;
    size_t i;

    json_array_foreach (json_object_get(cluster, "nodes"), i, node) {
        if (!all_are(json_object_get(node, "health"), "ok") ||
            !all_are(json_object_get(node, "devices"), "ok"))
            return false;
    }
    return true;
}

bool status_json_is_healthy(const json_t *cluster)
{
    return all_are(json_object_get(cluster, "nodes"), "up") && nodes_are_healthy(cluster) &&
           all_are(json_object_get(cluster, "volumes"), volume_state_names[VOLUME_OK]);
}

const char *status_json_summary(const json_t *cluster, const struct conf *conf)
{
    json_t *node;
    size_t i;

    json_array_foreach (json_object_get(cluster, "nodes"), i, node) {
        if (json_is_false(json_object_get(node, "protected")))
            return "NOT PROTECTED: some dirty data has fewer copies than it should.";
    }
    if (!all_are(json_object_get(cluster, "volumes"), volume_state_names[VOLUME_OK]))
        return "NEEDS ATTENTION: not every volume is ok.";
    if (all_are(json_object_get(cluster, "nodes"), "up") && !nodes_are_healthy(cluster))
        return "NEEDS ATTENTION: see the warnings.";
    for (i = 0; i < conf->volume_count; i++) {
        if (!conf->volumes[i].read_only && conf->volumes[i].mode.protection == PROTECTION_NONE)
            return "As configured: writes to volumes with protection = \"none\" have one copy.";
    }
    return status_json_is_healthy(cluster) ? "All acknowledged writes are protected."
                                           : "The writes of the nodes that are up are protected.";
}
