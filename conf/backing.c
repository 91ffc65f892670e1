#include "conf/backing.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#define RBD_PREFIX "rbd:"

enum backing_kind backing_kind_of(const char *backing)
{
    size_t scheme_length = strspn(backing, "abcdefghijklmnopqrstuvwxyz+");

    /* Ignore letter case, or "RBD:pool/image" with a `size` would create a file of that name. */
    if (strncasecmp(backing, RBD_PREFIX, strlen(RBD_PREFIX)) == 0)
        return BACKING_RBD;
    return strncmp(backing + scheme_length, "://", 3) == 0 ? BACKING_NBD : BACKING_FILE;
}

bool backing_parse_rbd(const char *backing, struct ceph_name *name, struct failure *failure)
{
    char text[CONF_PATH_BYTES], *rest = text;
    const char *pool, *middle, *last;

    text_copy(text, sizeof text, backing + strlen(RBD_PREFIX));
    if (strpbrk(text, "@:"))
        return FAIL(failure,
                    "\"%s\" names a snapshot or has options; name an image or a clone, and give "
                    "the server `ceph_conf` and `ceph_user`",
                    backing);
    pool = strsep(&rest, "/");
    middle = strsep(&rest, "/");
    last = strsep(&rest, "/");
    if (!pool[0] || !middle || !middle[0] || (last && !last[0]) || rest)
        return FAIL(failure, "\"%s\" is not \"rbd:POOL/IMAGE\"", backing);
    return (text_copy(name->pool, sizeof name->pool, pool) &&
            text_copy(name->space, sizeof name->space, last ? middle : "") &&
            text_copy(name->image, sizeof name->image, last ? last : middle)) ||
           FAIL(failure, "a name in \"%s\" is longer than %d bytes", backing, CEPH_NAME_BYTES - 1);
}

bool backing_is_supported(const struct conf_volume *volume, struct failure *failure)
{
    return HAVE_LIBRBD || volume->backing_kind != BACKING_RBD ||
           FAIL(failure,
                "volume %s is on Ceph, but Defer was built without librbd; install librbd-dev, and "
                "build it again",
                volume->name);
}

/* The length of "KEY=", if the parameter's value is a relative path; else 0. */
static size_t key_of_relative_path(const char *parameter)
{
    static const char *const keys[] = {"socket=", "tls-psk-file=", "tls-certificates="};

    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        size_t length = strlen(keys[i]);

        if (strncmp(parameter, keys[i], length) == 0 && !strchr("/&;", parameter[length]) &&
            strncasecmp(parameter + length, "%2f", 3) != 0)
            return length;
    }
    return 0;
}

/* A relative path in a URI is resolved against the config's folder, like any other path. */
static bool resolve_uri(const struct reader *reader, const char *uri, char *resolved)
{
    char folder[3 * CONF_PATH_BYTES + 1] = "";
    size_t used = 0;

    for (const char *at = reader->folder; *at; at++)
        snprintf(folder + strlen(folder), 4,
                 isalnum((unsigned char)*at) || strchr("/._-", *at) ? "%c" : "%%%02X",
                 (unsigned char)*at);
    /* Each part ends with its separator, and all but the first are parameters. */
    for (const char *part = uri; *part && used < CONF_PATH_BYTES;) {
        size_t length = strcspn(part, part == uri ? "?" : "&;");
        size_t key = part == uri || !folder[0] ? 0 : key_of_relative_path(part);

        length += part[length] != '\0';
        used += (size_t)snprintf(resolved + used, CONF_PATH_BYTES - used, "%.*s%s%s%.*s", (int)key,
                                 part, key ? folder : "", key ? "/" : "", (int)(length - key),
                                 part + key);
        part += length;
    }
    return used < CONF_PATH_BYTES;
}

static bool read_store(struct reader *reader, const config_setting_t *place,
                       struct conf_volume *volume)
{
    const char *written = volume->backing_as_written;
    struct ceph_name name;
    struct failure cause;

    volume->backing_kind = backing_kind_of(written);
    if (volume->backing_kind == BACKING_FILE)
        return keys_resolve_path(reader, place, written, volume->backing);
    if (volume->backing_kind == BACKING_RBD) {
        snprintf(volume->backing, CONF_PATH_BYTES, RBD_PREFIX "%s", written + strlen(RBD_PREFIX));
        return backing_parse_rbd(written, &name, &cause) ||
               reader_fail(reader, place, "%s", cause.text);
    }
    if (strncmp(written, "nbd", 3) != 0)
        return reader_fail(reader, place, "\"%s\" is not an NBD URI, such as \"nbd://host/name\"",
                           written);
    return resolve_uri(reader, written, volume->backing) ||
           reader_fail(reader, place, "the URI is too long");
}

static bool read_server(struct reader *reader, const config_setting_t *setting,
                        const struct conf *conf, size_t *server)
{
    const struct conf_node *node;
    const char *name;

    if (!keys_get_string(reader, setting, &name))
        return false;
    node = conf_find_node(conf, name);
    if (!node || !node->is_server)
        return reader_fail(reader, setting, "no server is named \"%s\"", name);
    *server = node->id;
    return true;
}

static bool read_standby(struct reader *reader, const config_setting_t *setting,
                         const struct conf *conf, struct conf_volume *volume)
{
    if (volume->backing_kind != BACKING_RBD)
        return reader_fail(reader, setting,
                           "a `standby` needs backing = \"rbd:POOL/IMAGE\": only Ceph can hold the "
                           "volume's state for both servers, and fence the old one");
    if (!read_server(reader, setting, conf, &volume->standby_id))
        return false;
    if (volume->standby_id == volume->server_id)
        return reader_fail(reader, setting,
                           "\"%s\" is the volume's `server` already; name another as its `standby`",
                           conf_server(conf, volume->server_id)->name);
    if (volume->mode.logging == LOGGING_SERVER && !volume->read_only)
        return reader_fail(reader, setting,
                           "a `standby` cannot go with logging = \"server\": the only log would be "
                           "lost with the first server; take \"peer\" or \"client\"");
    return true;
}

/* Servers on two hosts may each have a file or a socket of the same name. */
static bool share_a_store(const struct conf *conf, const struct conf_volume *a,
                          const struct conf_volume *b)
{
    bool is_remote = a->backing_kind == BACKING_RBD ||
                     (a->backing_kind == BACKING_NBD && !strstr(a->backing, "+unix:"));

    return strcmp(a->backing, b->backing) == 0 &&
           (is_remote || a->server_id == b->server_id ||
            (address_is_local(&conf_server(conf, a->server_id)->address) &&
             address_is_local(&conf_server(conf, b->server_id)->address)));
}

bool backing_read(struct reader *reader, const config_setting_t *group, const struct conf *conf,
                  struct conf_volume *volume)
{
    const config_setting_t *server = keys_find(group, "server"),
                           *standby = keys_find(group, "standby"),
                           *backing = keys_place(group, "backing");

    if (!read_store(reader, backing, volume) ||
        (server && !read_server(reader, server, conf, &volume->server_id)))
        return false;
    volume->standby_id = volume->server_id;
    for (const struct conf_volume *other = conf->volumes; other < volume; other++) {
        if (share_a_store(conf, other, volume) && !(other->read_only && volume->read_only))
            return reader_fail(reader, backing, "volume \"%s\" has this backing store too",
                               other->name);
    }
    return !standby || read_standby(reader, standby, conf, volume);
}
