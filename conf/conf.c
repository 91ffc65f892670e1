#include "conf/conf.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

const char *const conf_logging_names[] = {"peer", "client", "server", NULL};
const char *const conf_flush_names[] = {"disk", "memory", NULL};
const char *const conf_protection_names[] = {"mirror", "none", "parity", NULL};
const char *const conf_writers_names[] = {"any", "one", NULL};
const char *const conf_cooperation_names[] = {"none",        "n-chance",    "hints", "idle-memory",
                                              "open-volume", "single-copy", NULL};

int conf_find_choice(const char *const *names, const char *text)
{
    for (int i = 0; names[i]; i++) {
        if (strcasecmp(names[i], text) == 0)
            return i;
    }
    return -1;
}

const struct conf_node *conf_find_node(const struct conf *conf, const char *name)
{
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        if (strcmp(conf_node(conf, i)->name, name) == 0)
            return conf_node(conf, i);
    }
    return NULL;
}

const struct conf_volume *conf_find_volume(const struct conf *conf, const char *name)
{
    for (size_t i = 0; i < conf->volume_count; i++) {
        if (strcmp(conf->volumes[i].name, name) == 0)
            return &conf->volumes[i];
    }
    return NULL;
}

bool conf_uses_logging(const struct conf *conf, enum logging_mode logging)
{
    for (size_t i = 0; i < conf->volume_count; i++) {
        if (!conf->volumes[i].read_only && conf->volumes[i].mode.logging == logging)
            return true;
    }
    return false;
}

struct conf conf_defaults(void)
{
    return (struct conf){
        .mode = {LOGGING_PEER, FLUSH_DISK, PROTECTION_MIRROR},
        .cooperation = COOPERATION_HINTS,
        .chances = 2,
        .bypass = {.write_bytes = 128 * KIB, .queue_bytes = 4 * MIB, .burst_percent = 100},
        .limits = {.request_percent = 100,
                   .data_percent = 100,
                   .destage_percent = 100,
                   .lease_ranges = SIZE_MAX,
                   .node_streams = SIZE_MAX,
                   .server_streams = SIZE_MAX,
                   .directory_entries = SIZE_MAX,
                   .log_reads = SIZE_MAX,
                   .map_regions = SIZE_MAX,
                   .cache_chunks = SIZE_MAX,
                   .checksum_segments = SIZE_MAX,
                   .region_bytes = 64 * KIB,
                   .chunk_bytes = 64 * MIB},
        .reads_ahead = true,
        .log_interval_ms = 15000,
        .lease_ms = 5000,
        .io_timeout_ms = 300000,
    };
}

void conf_assign_ids(struct conf *conf)
{
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        struct conf_node *node = conf_node(conf, i);

        node->is_server = i < conf->server_count;
        node->id = node->is_server ? i : 1 + i - conf->server_count;
    }
}

static void free_volume(struct conf_volume *volume)
{
    for (char **identity = volume->allow; identity && *identity; identity++)
        free(*identity);
    free(volume->allow);
    volume->allow = NULL;
}

void conf_free(struct conf *conf)
{
    for (size_t i = 0; conf->servers && i < conf_node_count(conf); i++)
        tls_keys_drop(conf_node(conf, i)->tls.keys);
    for (size_t i = 0; conf->volumes && i < conf->volume_count; i++)
        free_volume(&conf->volumes[i]);
    tls_keys_drop(conf->link_keys);
    free(conf->servers);
    free(conf->clients);
    free(conf->volumes);
    *conf = conf_defaults();
}
