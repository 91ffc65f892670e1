#include "conf/secrets.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define FILE_BYTES_MAX (4 * MIB)

enum secrecy {
    PUBLIC,
    SECRET,
};

static void wipe_and_free(gnutls_datum_t *content)
{
    if (content->data)
        explicit_bzero(content->data, content->size);
    free(content->data);
}

static bool read_all(int descriptor, enum secrecy secrecy, gnutls_datum_t *content,
                     struct failure *failure)
{
    struct stat status;

    if (descriptor < 0 || fstat(descriptor, &status) != 0)
        return FAIL(failure, "%s", strerror(errno));
    if (!S_ISREG(status.st_mode) || (uint64_t)status.st_size > FILE_BYTES_MAX)
        return FAIL(failure, "it is no file of up to 4 MiB");
    if (secrecy == SECRET && (status.st_mode & (S_IROTH | S_IWOTH)))
        return FAIL(failure, "it is world-%s (mode %03o); run `chmod 600` on it",
                    status.st_mode & S_IROTH ? "readable" : "writable", status.st_mode & 0777);
    *content = (gnutls_datum_t){calloc(1, (size_t)status.st_size + 1), (unsigned)status.st_size};
    ASSERT(content->data);
    return read(descriptor, content->data, content->size) == status.st_size ||
           FAIL(failure, "it cannot be read");
}

static bool cite_config_line(const struct conf_file *file, const char *conf_path,
                             struct failure *failure)
{
    failure_prefix(failure, "%s:%u: cannot use %s", conf_path, file->line, file->path);
    return false;
}

/* The caller must call wipe_and_free() on `content`, even after a failure. */
static bool load(const struct conf_file *file, enum secrecy secrecy, const char *conf_path,
                 gnutls_datum_t *content, struct failure *failure)
{
    int descriptor = open(file->path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    bool is_good = read_all(descriptor, secrecy, content, failure);

    if (descriptor >= 0)
        close(descriptor);
    return is_good || cite_config_line(file, conf_path, failure);
}

static bool load_second_key(struct conf *conf, const char *conf_path, struct failure *failure)
{
    const struct conf_file *file = &conf->second_key_file;
    gnutls_datum_t secret = {0};
    bool is_good = !file->path[0] || (load(file, SECRET, conf_path, &secret, failure) &&
                                      (tls_keys_accept_second(conf->link_keys, secret, failure) ||
                                       cite_config_line(file, conf_path, failure)));

    wipe_and_free(&secret);
    return is_good;
}

bool secrets_load_cluster(struct conf *conf, const char *conf_path, const char *name,
                          struct failure *failure)
{
    gnutls_datum_t secret = {0};

    if (!conf->key_file.path[0])
        return true;
    if (load(&conf->key_file, SECRET, conf_path, &secret, failure) &&
        !(conf->link_keys = tls_keys_for_cluster(secret, name, failure)))
        cite_config_line(&conf->key_file, conf_path, failure);
    wipe_and_free(&secret);
    return conf->link_keys && load_second_key(conf, conf_path, failure);
}

static const struct conf_file *secret_of(const struct conf_tls *tls)
{
    return tls->psk_file.path[0] ? &tls->psk_file : &tls->key;
}

bool secrets_load_node(struct conf_node *node, const char *conf_path, struct failure *failure)
{
    struct conf_tls *tls = &node->tls;
    gnutls_datum_t secret = {0}, certificate = {0}, authority = {0};
    bool has_psks = secret_of(tls) == &tls->psk_file;

    if (!tls->is_set)
        return true;
    if (load(secret_of(tls), SECRET, conf_path, &secret, failure) &&
        (has_psks || (load(&tls->cert, PUBLIC, conf_path, &certificate, failure) &&
                      load(&tls->ca, PUBLIC, conf_path, &authority, failure)))) {
        tls->keys = has_psks ? tls_keys_from_psks(secret, failure)
                             : tls_keys_from_certificate(certificate, secret, authority, failure);
        if (!tls->keys && has_psks)
            cite_config_line(&tls->psk_file, conf_path, failure);
        else if (!tls->keys)
            failure_prefix(failure, "%s:%u: cannot use this `cert`, `key` and `ca`", conf_path,
                           tls->cert.line);
    }
    wipe_and_free(&secret);
    wipe_and_free(&certificate);
    wipe_and_free(&authority);
    return tls->keys != NULL;
}

bool secrets_exist(const struct conf_node *node)
{
    return access(secret_of(&node->tls)->path, F_OK) == 0;
}
