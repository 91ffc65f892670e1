#include "conf/access.h"

#include <stdlib.h>
#include <string.h>

#define TLS(field) .offset = offsetof(struct conf_tls, field)
#define OR_INSECURE "or, on a network that you trust, `insecure = true` in `cluster`"

static bool read_tls(struct reader *reader, const config_setting_t *group, struct conf_tls *tls)
{
    static const struct key keys[] = {
        {"psk_file", KEY_FILE, TLS(psk_file)},
        {"cert", KEY_FILE, TLS(cert)},
        {"key", KEY_FILE, TLS(key)},
        {"ca", KEY_FILE, TLS(ca)},
        {0},
    };

    tls->is_set = true;
    if (!keys_read(reader, group, "`tls`", keys, tls))
        return false;
    return config_setting_length(group) == (tls->psk_file.path[0] ? 1 : 3) ||
           reader_fail(reader, group,
                       "`tls` needs either `psk_file`, or all of `cert`, `key` and `ca`");
}

bool access_check_cluster(struct reader *reader, const config_setting_t *group,
                          const struct conf *conf)
{
    return conf->key_file.path[0] || !conf->second_key_file.path[0] ||
           reader_fail(reader, keys_place(group, "second_key_file"),
                       "`second_key_file` needs `key_file`");
}

bool access_read_node(struct reader *reader, const config_setting_t *group, const struct conf *conf,
                      struct conf_node *node)
{
    const config_setting_t *tls = keys_find(group, "tls");

    if (tls && !read_tls(reader, tls, &node->tls))
        return false;
    if (!conf->insecure && !conf->key_file.path[0] && !address_is_local(&node->address))
        return reader_fail(reader, keys_place(group, "address"),
                           "%s is beyond loopback and has no TLS; set `key_file` " OR_INSECURE,
                           node->address.text);
    if (!conf->insecure && !tls && !address_is_local(&node->nbd))
        return reader_fail(
            reader, keys_place(group, "nbd"),
            "%s is beyond loopback and has no TLS; set this node's `tls` " OR_INSECURE,
            node->nbd.text);
    return true;
}

bool access_read_volume(struct reader *reader, const config_setting_t *group,
                        struct conf_volume *volume)
{
    const config_setting_t *list = keys_find(group, "allow");
    int count = list && !config_setting_is_group(list) ? config_setting_length(list) : 0;

    if (!list)
        return true;
    if (count == 0)
        return reader_fail(reader, list, "`allow` must name identities: [\"vm1\", \"backup\"]");
    volume->allow = calloc((size_t)count + 1, sizeof *volume->allow);
    ASSERT(volume->allow);
    for (int i = 0; i < count; i++) {
        const char *identity = config_setting_get_string_elem(list, i);

        if (!identity || !identity[0] || strlen(identity) >= TLS_IDENTITY_BYTES)
            return reader_fail(reader, list,
                               "each identity in `allow` must be a string of 1 to %d bytes",
                               TLS_IDENTITY_BYTES - 1);
        volume->allow[i] = strdup(identity);
        ASSERT(volume->allow[i]);
    }
    return true;
}
