#include "ctl/common/status_json.h"

#include <string.h>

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

json_t *survey_find_health(const json_t *node, enum health_kind kind, const char *name)
{
    json_t *entry;
    size_t i;

    json_array_foreach (json_object_get(node, "health"), i, entry) {
        if (strcmp(survey_text(entry, "kind"), health_kind_names[kind]) == 0 &&
            (!name || strcmp(survey_text(entry, "name"), name) == 0))
            return entry;
    }
    return NULL;
}

static bool nodes_are_well(const json_t *survey)
{
    json_t *node;
    size_t i;

    json_array_foreach (json_object_get(survey, "nodes"), i, node) {
        if (!all_are(json_object_get(node, "health"), "ok") ||
            !all_are(json_object_get(node, "devices"), "ok"))
            return false;
    }
    return true;
}

bool survey_is_healthy(const json_t *survey)
{
    return all_are(json_object_get(survey, "nodes"), "up") && nodes_are_well(survey) &&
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
    if (all_are(json_object_get(survey, "nodes"), "up") && !nodes_are_well(survey))
        return "NEEDS ATTENTION: see the warnings.";
    for (i = 0; i < conf->volume_count; i++) {
        if (!conf->volumes[i].read_only && conf->volumes[i].mode.protection == PROTECTION_NONE)
            return "As configured: writes to volumes with protection = \"none\" have one copy.";
    }
    return survey_is_healthy(survey) ? "All answered writes are protected."
                                     : "The writes of the nodes that are up are protected.";
}
