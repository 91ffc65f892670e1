#include "conf/status_digest.h"

#include "base/codec.h"

#include <stdarg.h>
#include <stdio.h>

/* Hashes one item. The digest is a sum of these hashes, so their order does not matter. */
PRINTF(1, 2) static uint32_t term(const char *format, ...)
{
    char text[CONF_PATH_BYTES + 4 * NAME_BYTES];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    return crc32c(text, strlen(text));
}

static void add_node(struct conf_digest *digest, const struct conf *conf, size_t index)
{
    const struct conf_node *node = conf_node(conf, index);

    digest->layout += term("node %zu %d %s", index, node->is_server, node->name);
    digest->settings += term("node %s %zu %s %u", node->name, node->peer,
                             node->address.port ? node->address.host : "", node->address.port);
}

static void add_volume(struct conf_digest *digest, const struct conf_volume *volume)
{
    digest->layout +=
        term("volume %s %zu %zu %d %d %d", volume->name, volume->server_id, volume->standby_id,
             volume->mode.logging, volume->mode.flush, volume->mode.protection);
    digest->settings +=
        term("volume %s %d %s", volume->name, volume->read_only, volume->backing_as_written);
    /* The defaults add nothing, so that the digest matches that of a release without these keys. */
    if (!volume->use_disk_cache || volume->exclusive_backing)
        digest->settings +=
            term("cache %s %d %d", volume->name, volume->use_disk_cache, volume->exclusive_backing);
    if (volume->writers != WRITERS_ANY)
        digest->settings += term("writers %s %d", volume->name, volume->writers);
    if (volume_limits_are_set(volume->limits))
        digest->settings += term("limits %s %u %llu", volume->name, volume->limits.iops,
                                 (unsigned long long)volume->limits.bytes);
    for (char **identity = volume->allow; identity && *identity; identity++)
        digest->settings += term("allow %s %s", volume->name, *identity);
}

struct conf_digest conf_digest(const struct conf *conf)
{
    struct conf_digest digest = {
        .layout = term("%d %llu", conf->cooperation, (unsigned long long)conf->lease_ms),
        .settings = term("%u %llu %llu", conf->chances, (unsigned long long)conf->log_interval_ms,
                         (unsigned long long)conf->io_timeout_ms),
    };

    for (size_t i = 0; i < conf_node_count(conf); i++)
        add_node(&digest, conf, i);
    for (size_t i = 0; i < conf->volume_count; i++)
        add_volume(&digest, &conf->volumes[i]);
    return digest;
}
