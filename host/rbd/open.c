/* Connects to Ceph and opens an image, with the settings that Defer's guarantees depend on. */
#include "host/rbd/image.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    IMAGE_SETTINGS_MAX = 512
};

struct setting {
    const char *name, *value;
};

/* ceph.conf may change these. */
static const struct setting defaults[] = {
    {"client_mount_timeout", "10"}, /* the open is retried after that */
    {"ms_async_op_threads", "1"},   /* each image has its own Ceph client */
    {"log_to_stderr", "false"},
    {"err_to_stderr", "false"},
};

static const struct setting required_settings[] = {
    /* A completed write must be on the OSDs. */
    {"rbd_cache", "false"},
    {"rbd_plugins", ""},
    {"rbd_persistent_cache_mode", "disabled"},
    /* A write that librados has timed out could still be applied. */
    {"rados_osd_op_timeout", "0"},
    /* record.c blocklists for years, and librbd would shorten that to an hour. */
    {"rbd_blocklist_on_break_lock", "false"},
    /* A Ceph replica may not have the latest blocklist or the latest write. */
    {"rbd_read_from_replica_policy", "default"},
    {"rbd_non_blocking_aio", "true"},
};

static int apply(struct rbd_image *image, const struct setting *settings, size_t count)
{
    int result = 0;

    for (size_t i = 0; i < count && result == 0; i++)
        result = image->call.rados_conf_set(image->cluster, settings[i].name, settings[i].value);
    return result;
}

static int connect_cluster(struct rbd_image *image, struct failure *failure)
{
    const struct library *call = &image->call;
    const char *path = image->options.conf_path, *user = image->options.user;
    int result = call->rados_create(&image->cluster, user[0] ? user : NULL);

    if (result == 0)
        result = apply(image, defaults, COUNT_OF(defaults));
    if (result == 0)
        result = call->rados_conf_read_file(image->cluster, path[0] ? path : NULL);
    if (result == 0)
        result = call->rados_conf_parse_env(image->cluster, NULL);
    if (result == 0)
        result = apply(image, required_settings, COUNT_OF(required_settings));
    if (result < 0) {
        failure_set(failure, "cannot use Ceph's config%s%s: %s; name one with `ceph_conf`",
                    path[0] ? " " : "", path, strerror(-result));
        return result;
    }
    result = call->rados_connect(image->cluster);
    if (result == -ETIMEDOUT) {
        failure_set(failure, "Ceph's monitors do not answer; see `ceph status`; trying again");
        return -EAGAIN;
    }
    if (result < 0)
        failure_set(failure,
                    "cannot connect to Ceph as client.%s: %s; check `ceph_user` and its keyring",
                    user[0] ? user : "admin", strerror(-result));
    return result;
}

static int open_handle(struct rbd_image *image, uint64_t create_bytes, struct failure *failure)
{
    const struct library *call = &image->call;
    const struct ceph_name *name = &image->options.name;
    __typeof__(rbd_open) *open_call =
        image->options.read_only ? call->rbd_open_read_only : call->rbd_open;
    int result = call->rados_ioctx_create(image->cluster, name->pool, &image->pool), order = 0;

    if (result < 0) {
        failure_set(failure, "cannot open Ceph's pool \"%s\": %s; check `backing`", name->pool,
                    strerror(-result));
        return result;
    }
    call->rados_ioctx_set_namespace(image->pool, name->space);
    /* Otherwise a full pool silently blocks every write, even one that frees space. */
    call->rados_set_pool_full_try(image->pool);
    result = open_call(image->pool, name->image, &image->handle, NULL);
    if (result == -ENOENT && create_bytes) {
        result = call->rbd_create(image->pool, name->image, create_bytes, &order);
        if (result == 0 || result == -EEXIST) /* the other server may be creating it too */
            result = open_call(image->pool, name->image, &image->handle, NULL) ? -EAGAIN : 0;
    }
    if (result < 0)
        failure_set(failure, "cannot open the image \"%s\" in Ceph's pool \"%s\": %s; %s",
                    name->image, name->pool, strerror(-result),
                    result == -ENOENT ? "create it, or set the volume's `size`"
                                      : "check the rights of `ceph_user`");
    return result;
}

/* Settings on the pool or the image override the client's, so refuse any that are unsafe. */
static int check_settings(struct rbd_image *image, struct failure *failure)
{
    rbd_config_option_t options[IMAGE_SETTINGS_MAX];
    int count = COUNT_OF(options);
    int result = image->call.rbd_config_image_list(image->handle, options, &count);

    if (result < 0) {
        failure_set(failure, "cannot read the image's settings: %s", strerror(-result));
        return result;
    }
    for (const rbd_config_option_t *option = options; option < options + count; option++) {
        for (const struct setting *required = required_settings;
             required < required_settings + COUNT_OF(required_settings); required++) {
            if (option->source == RBD_CONFIG_SOURCE_CONFIG ||
                strcmp(option->name, required->name) != 0 ||
                strcmp(option->value, required->value) == 0)
                continue;
            failure_set(failure,
                        "the %s sets `%s` to \"%s\", which is not safe under Defer; remove that "
                        "with `rbd config`",
                        option->source == RBD_CONFIG_SOURCE_POOL ? "pool" : "image", option->name,
                        option->value);
            result = -EINVAL;
        }
    }
    image->call.rbd_config_image_list_cleanup(options, count);
    return result;
}

static int learn_image(struct rbd_image *image, struct ceph_job *job)
{
    const struct library *call = &image->call;
    uint64_t features = 0;
    char id[64] = "";
    int result = call->rbd_get_id(image->handle, id, sizeof id);

    if (result == 0)
        result = call->rbd_get_features(image->handle, &features);
    if (result == 0)
        result = call->rbd_get_size(image->handle, &job->size);
    if (result < 0) {
        failure_set(&job->failure, "cannot use the image: %s; it must be of format 2",
                    strerror(-result));
        return result;
    }
    if (!image->options.read_only && !(features & RBD_FEATURE_EXCLUSIVE_LOCK)) {
        failure_set(&job->failure,
                    "the image has no exclusive lock; run `rbd feature enable %s/%s%s%s "
                    "exclusive-lock`",
                    image->options.name.pool, image->options.name.space,
                    image->options.name.space[0] ? "/" : "", image->options.name.image);
        return -ENOTSUP;
    }
    /* Name the record by the image's id, so that a new image with the same name starts afresh. */
    snprintf(image->record, sizeof image->record, "defer.%s", id);
    job->image_id = image_digest(id);
    return image->options.read_only ? 0 : check_settings(image, &job->failure);
}

int image_open(struct rbd_image *image, struct ceph_job *job)
{
    int result = library_load(&image->call, &job->failure) ? 0 : -ELIBACC;

    if (result == 0)
        result = connect_cluster(image, &job->failure);
    if (result == 0)
        result = open_handle(image, job->create_bytes, &job->failure);
    if (result == 0)
        result = learn_image(image, job);
    if (result < 0)
        image_close(image);
    return result == -ETIMEDOUT ? -EAGAIN : result;
}

void image_close(struct rbd_image *image)
{
    if (image->handle)
        image->call.rbd_close(image->handle);
    if (image->own_address[0])
        image_withdraw_fencing_token(image);
    if (image->pool)
        image->call.rados_ioctx_destroy(image->pool);
    if (image->cluster)
        image->call.rados_shutdown(image->cluster);
    image->handle = image->pool = image->cluster = NULL;
}
