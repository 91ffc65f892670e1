#include "ctl/common/status_warnings.h"

#include "conf/status_digest.h"
#include "ctl/common/table.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

void status_warnings_add_one(json_t *cluster, const char *format, ...)
{
    va_list arguments;
    char text[1280];

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    json_array_append_new(json_object_get(cluster, "warnings"), status_string(text));
}

static bool has_digest(const json_t *node, const char *key, uint32_t digest)
{
    return strtoul(status_json_text(node, key), NULL, 16) == digest;
}

/* Keeps an existing config error, because the node's own reason for refusing is more specific. */
static void mark_other_config(json_t *node)
{
    json_t *entry = status_json_find_health(node, HEALTH_OF_CONFIG, NULL);

    if (!entry) {
        entry = json_pack("{ss ss}", "kind", health_kind_names[HEALTH_OF_CONFIG], "name", "");
        json_array_append_new(json_object_get(node, "health"), entry);
    } else if (!status_json_is(entry, "ok")) {
        return;
    }
    json_object_set_new(entry, "state", json_string(health_state_names[HEALTH_FOREIGN]));
    json_object_set_new(
        entry, "advice",
        json_string("it runs a config with other nodes, volumes or modes than this "
                    "one; give every host the same file, and run `deferctl reload`"));
}

static void check_config(json_t *cluster, json_t *node, struct conf_digest digest)
{
    if (!json_is_array(json_object_get(node, "health")))
        return;
    if (!has_digest(node, "layout_digest", digest.layout))
        mark_other_config(node);
    else if (!has_digest(node, "settings_digest", digest.settings))
        status_warnings_add_one(
            cluster,
            "%s: its config differs from this one in an `address`, `peer`, `backing`, "
            "`read_only`, `writers`, `use_disk_cache`, `exclusive_backing`, `allow`, `max_iops`, "
            "`max_bandwidth`, `chances`, `log_interval` or `io_timeout`; if that is "
            "not meant, give it the same file, and reload or restart it",
            status_json_text(node, "name"));
}

/* A store's problem appears in its volume's advice, and a node that is down has its own warning. */
static bool is_said_elsewhere(const json_t *cluster, const json_t *entry)
{
    const char *kind = status_json_text(entry, "kind");

    return strcmp(kind, health_kind_names[HEALTH_OF_STORE]) == 0 ||
           status_json_is(entry, health_state_names[HEALTH_DISPUTED]) ||
           (strcmp(kind, health_kind_names[HEALTH_OF_LINK]) == 0 &&
            status_json_is(status_json_find(cluster, "nodes", status_json_text(entry, "name")),
                           "down"));
}

static void check_node(json_t *cluster, const json_t *node)
{
    uint64_t capacity = status_json_number(node, "log_capacity_bytes");
    const char *name = status_json_text(node, "name");
    json_t *entry;
    size_t i;

    json_array_foreach (json_object_get(node, "health"), i, entry) {
        if (!status_json_is(entry, "ok") && !is_said_elsewhere(cluster, entry))
            status_warnings_add_one(cluster, "%s: %s", name, status_json_text(entry, "advice"));
    }
    if (capacity && status_json_number(node, "log_used_bytes") >= capacity / 10 * 9)
        status_warnings_add_one(
            cluster,
            "the log of %s is full, so writes go at the pace of the backing store; check "
            "that, or raise `log_size`",
            name);
    json_array_foreach (json_object_get(node, "devices"), i, entry) {
        if (!status_json_is(entry, "ok"))
            status_warnings_add_one(cluster, "%s on %s is %s: %s", status_json_text(entry, "path"),
                                    name, status_json_text(entry, "state"),
                                    status_json_text(entry, "advice"));
    }
    if (status_json_number(node, "protocol") < PROTOCOL_VERSION)
        status_warnings_add_one(
            cluster,
            "%s runs an older release (protocol %u), which holds back its health checks, "
            "`deferctl reload`, TRIM that never allocates, disk caches, the figures and limits of "
            "each volume, and the check that the server's state is current; upgrade it",
            name, (unsigned)status_json_number(node, "protocol"));
}

void status_warnings_add(json_t *cluster, const struct conf *conf)
{
    struct conf_digest digest = conf_digest(conf);
    json_t *node;
    size_t i;

    json_array_foreach (json_object_get(cluster, "nodes"), i, node) {
        if (!status_json_is(node, "up"))
            continue;
        if (!json_object_get(node, "protocol"))
            json_object_set_new(node, "protocol", json_integer(1));
        check_config(cluster, node, digest);
        check_node(cluster, node);
    }
}

void status_warnings_print(const json_t *cluster)
{
    json_t *warning;
    size_t i;

    json_array_foreach (json_object_get(cluster, "warnings"), i, warning) {
        fputs(i == 0 ? "\n" : "", stdout);
        table_print_line("warning: %s", json_string_value(warning));
    }
}

struct volume_text status_warnings_describe_volume(const json_t *volume)
{
    unsigned count = (unsigned)status_json_number(volume, "waiting_requests");
    const char *advice = status_json_text(volume, "advice");
    struct volume_text line;
    char waiting[48] = "";

    if (count > 0)
        snprintf(waiting, sizeof waiting, " (%u request%s)", count,
                 count == 1 ? " waits" : "s wait");
    snprintf(line.text, sizeof line.text, "%s%s%s%s", status_json_text(volume, "state"),
             advice[0] ? ": " : "", advice, waiting);
    return line;
}
