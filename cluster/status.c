#include "cluster/status.h"

#include "cluster/stats_json.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

const char *const volume_state_names[] = {"ok", "degraded", "recovering", "blocked"};

json_t *status_string(const char *text)
{
    json_t *string = json_string(text);
    char ascii[1024];

    if (string)
        return string;
    text_copy(ascii, sizeof ascii, text);
    for (char *at = ascii; *at; at++) {
        if ((unsigned char)*at >= 0x80)
            *at = '?';
    }
    return json_string(ascii);
}

static void set_count(json_t *object, const char *key, uint64_t count)
{
    json_object_set_new(object, key, json_integer((json_int_t)count));
}

void status_add_volume(struct node_status *status, const char *name, uint64_t size,
                       enum volume_state state, const char *advice)
{
    json_t *volume = json_pack("{so si}", "name", status_string(name), "state", (int)state);

    set_count(volume, "size", size);
    if (advice)
        json_object_set_new(volume, "advice", status_string(advice));
    if (!status->volumes)
        status->volumes = json_array();
    json_array_append_new(status->volumes, volume);
}

void status_add_server_volume(struct node_status *status, const char *name, uint64_t size,
                              bool serves, enum volume_state state, const char *advice)
{
    status_add_volume(status, name, size, state, advice);
    status_extend_volume(status, json_pack("{sb}", "serves", serves));
}

void status_extend_volume(struct node_status *status, json_t *facts)
{
    json_object_update_new(json_array_get(status->volumes, json_array_size(status->volumes) - 1),
                           facts);
}

static json_t *describe_counters(const struct counters *counters)
{
    json_t *object = json_object();

    set_count(object, "read_local_blocks", counters->read_local_blocks);
    set_count(object, "read_peer_blocks", counters->read_peer_blocks);
    set_count(object, "read_server_blocks", counters->read_server_blocks);
    set_count(object, "forwarded_blocks", counters->forwarded_blocks);
    set_count(object, "peer_lookups", counters->peer_lookups);
    set_count(object, "server_reads", counters->server_reads);
    set_count(object, "segments_written", counters->segments_written);
    set_count(object, "segments_collected", counters->segments_collected);
    set_count(object, "log_bytes", counters->log_bytes);
    set_count(object, "destaged_bytes", counters->destaged_bytes);
    set_count(object, "recovered_blocks", counters->recovered_blocks);
    set_count(object, "messages_received", counters->messages_received);
    set_count(object, "read_disk_cache_blocks", counters->read_disk_cache_blocks);
    set_count(object, "disk_cache_admitted_bytes", counters->disk_cache_admitted_bytes);
    set_count(object, "disk_cache_written_bytes", counters->disk_cache_written_bytes);
    set_count(object, "disk_cache_skipped_blocks", counters->disk_cache_skipped_blocks);
    set_count(object, "disk_cache_errors", counters->disk_cache_errors);
    return object;
}

void status_add_device(struct node_status *status, unsigned index, const char *volume,
                       const char *state, const char *advice)
{
    if (!status->devices)
        status->devices = json_array();
    json_array_append_new(status->devices,
                          json_pack("{so so ss so*}", "path", json_sprintf("/dev/nbd%u", index),
                                    "volume", status_string(volume), "state", state, "advice",
                                    advice ? status_string(advice) : NULL));
}

static bool has_text(const json_t *object, const char *key, const char *text)
{
    return strcmp(json_string_value(json_object_get(object, key)), text) == 0;
}

void status_add_health(struct node_status *status, enum health_kind kind, const char *name,
                       const struct health *health)
{
    json_t *entry;
    size_t i;

    if (!status->health)
        status->health = json_array();
    json_array_foreach (status->health, i, entry) {
        if (!has_text(entry, "kind", health_kind_names[kind]) || !has_text(entry, "name", name))
            continue;
        if (!has_text(entry, "state", health_state_names[HEALTH_OK]))
            return;
        json_array_remove(status->health, i);
        break;
    }
    json_array_append_new(
        status->health,
        json_pack("{ss so ss so*}", "kind", health_kind_names[kind], "name", status_string(name),
                  "state", health_state_names[health->state], "advice",
                  health->state == HEALTH_OK ? NULL : status_string(health->advice.text)));
}

void status_add_waiting(struct node_status *status, const char *volume, uint64_t count)
{
    if (!status->waiting)
        status->waiting = json_object();
    set_count(status->waiting, volume, count);
}

void status_add_volume_stats(struct node_status *status, const char *volume,
                             const struct volume_stats *stats)
{
    json_t *name, *entry;
    struct volume_stats sum;

    if (!status->volume_stats)
        status->volume_stats = json_object();
    name = status_string(volume);
    sum = volume_stats_from_json(json_object_get(status->volume_stats, json_string_value(name)));
    volume_stats_add(&sum, stats);
    entry = volume_stats_to_json(&sum, STATS_SPARSE);
    if (json_object_size(entry) > 0)
        json_object_set(status->volume_stats, json_string_value(name), entry);
    json_decref(entry);
    json_decref(name);
}

void status_add_warning(struct node_status *status, const char *format, ...)
{
    va_list arguments;
    char text[1024];

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    if (!status->warnings)
        status->warnings = json_array();
    json_array_append_new(status->warnings, status_string(text));
}

json_t *status_to_json(struct node_status *status)
{
    json_t *node = json_pack("{so ss ss so? sb}", "name", status_string(status->name), "role",
                             status->is_server ? "server" : "client", "state", "up", "keeper",
                             status->keeper ? status_string(status->keeper) : NULL, "protected",
                             status->is_protected);

    set_count(node, "dirty_bytes", status->dirty_bytes);
    set_count(node, "unlogged_bytes", status->unlogged_bytes);
    set_count(node, "kept_bytes", status->kept_bytes);
    set_count(node, "oldest_dirty_ms", status->oldest_dirty_ms);
    set_count(node, "log_used_bytes", status->log_used_bytes);
    set_count(node, "log_capacity_bytes", status->log_capacity_bytes);
    json_object_set_new(node, "disk_cache_state", json_pack("s?", status->disk_cache_state));
    set_count(node, "disk_cache_used_bytes", status->disk_cache_used_bytes);
    set_count(node, "disk_cache_capacity_bytes", status->disk_cache_capacity_bytes);
    json_object_set_new(node, "counters", describe_counters(&status->counters));
    json_object_set_new(node, "requests", io_stats_to_json(status->stats, STATS_FULL));
    json_object_set_new(node, "volumes",
                        status->volume_stats ? status->volume_stats : json_object());
    json_object_set_new(node, "devices", status->devices ? status->devices : json_array());
    json_object_set_new(node, "health", status->health ? status->health : json_array());
    set_count(node, "protocol", PROTOCOL_VERSION);
    json_object_set_new(node, "layout_digest", json_sprintf("%08x", status->layout_digest));
    json_object_set_new(node, "settings_digest", json_sprintf("%08x", status->settings_digest));
    return json_pack("{so so? so? so?}", "node", node, "volumes", status->volumes, "waiting",
                     status->waiting, "warnings", status->warnings);
}

void status_free(struct node_status *status)
{
    json_decref(status->volumes);
    json_decref(status->devices);
    json_decref(status->health);
    json_decref(status->waiting);
    json_decref(status->volume_stats);
    json_decref(status->warnings);
}

void status_send(struct link *link, json_t *status)
{
    char *text = json_dumps(status, JSON_COMPACT);

    status_reply(link, 0, text ? text : "");
    free(text);
    json_decref(status);
}

void status_reply(struct link *link, int result, const char *text)
{
    for (size_t left = strlen(text), length; left > 0; left -= length, text += length) {
        length = min_u64(left, MESSAGE_BODY_BYTES_MAX);
        link_send(link, MESSAGE(admin_text, .text = payload_of(text, length)));
    }
    link_send(link, MESSAGE(admin_reply, .result = result));
}
