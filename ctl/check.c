#include "base/units.h"
#include "conf/backing.h"
#include "conf/secrets.h"
#include "ctl/common/table.h"
#include "ctl/ctl.h"
#include "host/socket_group.h"
#include "host/store/probe.h"

#include <stdio.h>

static void print_node(const struct conf *conf, const struct conf_node *node)
{
    bool is_server = node->is_server;

    printf("%s %s: %s, cache %s", is_server ? "server" : "client", node->name, node->address.text,
           size_text(node->cache_bytes).text);
    if (node->log[0])
        printf(", log %s", size_text(node->log_bytes).text);
    if (node->disk_cache[0])
        printf(", disk cache %s", node->disk_cache_bytes ? size_text(node->disk_cache_bytes).text
                                                         : "of the default size");
    if (!is_server && conf_client(conf, node->peer) != node)
        printf(", peer %s", conf_client(conf, node->peer)->name);
    if (node->tls.is_set)
        printf(", NBD with %s%s", node->tls.psk_file.path[0] ? "pre-shared keys" : "certificates",
               node->tls.keys ? "" : " (not checked: they are not on this host)");
    if (node->nbd_group[0])
        printf(", NBD for group %s%s", node->nbd_group,
               socket_group_is_here(node) ? "" : " (not checked: the node is not on this host)");
    printf("\n");
}

static void print_safely(const char *before, const char *text)
{
    char safe[CONF_PATH_BYTES];

    text_copy(safe, sizeof safe, text);
    text_sanitize(safe);
    printf("%s%s", before, safe);
}

static void print_volume(const struct conf *conf, const struct conf_volume *volume)
{
    printf("volume %s", volume->name);
    print_safely(": ", volume->backing_as_written);
    for (char **identity = volume->allow; identity && *identity; identity++)
        print_safely(identity == volume->allow ? ", only for " : " and ", *identity);
    if (volume->size)
        printf(", %s", size_text(volume->size).text);
    if (conf->server_count > 1)
        printf(", server %s", conf_server(conf, volume->server_id)->name);
    if (volume->standby_id != volume->server_id)
        printf(", standby %s", conf_server(conf, volume->standby_id)->name);
    if (volume->writers == WRITERS_ONE)
        printf(", one writer");
    if (volume->exclusive_backing)
        printf(", exclusive backing");
    if (!volume->use_disk_cache)
        printf(", no disk cache");
    if (volume_limits_are_set(volume->limits))
        printf(", %s", volume_limits_text(volume->limits).text);
    if (volume->read_only)
        printf(", read-only\n");
    else
        printf(", logging %s, flush %s, protection %s\n", conf_logging_names[volume->mode.logging],
               conf_flush_names[volume->mode.flush],
               conf_protection_names[volume->mode.protection]);
}

static void warn_of_format(const struct conf_volume *volume)
{
    const char *format =
        volume->backing_kind == BACKING_FILE ? store_probe_format(volume->backing) : NULL;

    if (format)
        table_print_line("warning: " STORE_FORMAT_WARNING, volume->name, volume->backing, format,
                         format);
}

/* Prints the config as it was parsed, so that the operator can spot a mistake. */
int ctl_check(struct invocation *call)
{
    const struct conf *conf = &call->conf;
    struct failure failure;

    for (size_t i = 0; i < conf->volume_count; i++) {
        if (!backing_is_supported(&conf->volumes[i], &failure))
            cli_misuse(&call->cli, "%s", failure.text);
    }
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        if (!socket_group_check(conf_node(conf, i), &failure))
            cli_misuse(&call->cli, "%s", failure.text);
        if (secrets_exist(conf_node(conf, i)))
            cli_load_keys(&call->cli, &call->conf, conf_node(conf, i));
    }
    printf("cluster: links %s, cooperation %s, log_interval %s, lease %s, io_timeout %s\n",
           conf->second_key_file.path[0] ? "with TLS and a second key"
           : conf->link_keys             ? "with TLS"
                                         : "in the clear",
           conf_cooperation_names[conf->cooperation], duration_text(conf->log_interval_ms).text,
           duration_text(conf->lease_ms).text, duration_text(conf->io_timeout_ms).text);
    for (size_t i = 0; i < conf_node_count(conf); i++)
        print_node(conf, conf_node(conf, i));
    for (size_t i = 0; i < conf->volume_count; i++)
        print_volume(conf, &conf->volumes[i]);
    for (size_t i = 0; i < conf->volume_count; i++)
        warn_of_format(&conf->volumes[i]);
    if (conf->client_count == 1 && conf_uses_logging(conf, LOGGING_PEER))
        printf("note: a lone client has no peer, so it writes through; logging = \"server\" gives "
               "it a keeper\n");
    printf("The config is valid.\n");
    return 0;
}
