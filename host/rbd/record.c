/*
 * The image's lock, and its record: one object, with the state as its data, and the claim and the
 * pulse as attributes. A client is known by its address, which is what the blocklist takes.
 */
#include "host/rbd/image.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define CLAIM "claim"
#define PULSE "pulse"

/* What is missing reads as zeros. */
static int read_attribute(struct rbd_image *image, const char *name, void *bytes, size_t capacity)
{
    int result = image->call.rados_getxattr(image->pool, image->record, name,
                                            memset(bytes, 0, capacity), capacity);

    return result >= 0 || result == -ENOENT || result == -ENODATA ? 0 : result;
}

/* Leaves `address` empty if nobody has the lock. */
static int find_locker(struct rbd_image *image, char address[CLIENT_BYTES])
{
    rbd_lock_mode_t mode;
    char *owner = NULL;
    size_t count = 1;
    int result = image->call.rbd_lock_get_owners(image->handle, &mode, &owner, &count);

    address[0] = '\0';
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    text_copy(address, CLIENT_BYTES, count ? owner : "");
    image->call.rbd_lock_get_owners_cleanup(&owner, count);
    return 0;
}

static int find_watcher(struct rbd_image *image, const char *address, bool *is_found)
{
    rbd_image_watcher_t *watchers = NULL;
    size_t count = 8;
    int result = -ERANGE;

    while (result == -ERANGE) {
        free(watchers);
        watchers = calloc(count, sizeof *watchers);
        result =
            watchers ? image->call.rbd_watchers_list(image->handle, watchers, &count) : -ENOMEM;
    }
    for (size_t i = 0; result == 0 && i < count; i++)
        *is_found |= strcmp(watchers[i].addr, address) == 0;
    if (result == 0)
        image->call.rbd_watchers_list_cleanup(watchers, count);
    free(watchers);
    return result;
}

static int look(struct rbd_image *image, struct ceph_sight *sight)
{
    char claim[CLIENT_BYTES] = "";
    int result = find_locker(image, image->seen_address);

    if (result == 0)
        result = read_attribute(image, CLAIM, claim, sizeof claim - 1);
    *sight = (struct ceph_sight){.locker =
                                     image->seen_address[0] ? image_digest(image->seen_address) : 0,
                                 .claimant = claim[0] ? image_digest(claim) : 0};
    if (result == 0 && sight->locker && sight->locker != sight->claimant)
        result = find_watcher(image, image->seen_address, &sight->locker_is_watching);
    return result < 0 ? result : read_attribute(image, PULSE, sight->pulse, sizeof sight->pulse);
}

/* It asks the OSD, and not what this client believes. */
static int check_lock(struct rbd_image *image)
{
    int is_owner = 0, result = image->call.rbd_is_exclusive_lock_owner(image->handle, &is_owner);

    return result < 0 || is_owner ? result : -EROFS;
}

/* Taken this way, librbd gives the lock to nobody who asks, and does not take it again by itself.
 */
static int lock(struct rbd_image *image, struct ceph_job *job)
{
    int result = image->call.rbd_lock_acquire(image->handle, RBD_LOCK_MODE_EXCLUSIVE);

    if (result == 0)
        result = find_locker(image, image->own_address);
    if (result == 0)
        result = image->own_address[0] ? check_lock(image) : -EROFS;
    job->client = image_digest(image->own_address);
    return result < 0 ? result
                      : image->call.rados_setxattr(image->pool, image->record, CLAIM,
                                                   image->own_address, strlen(image->own_address));
}

static int load(struct rbd_image *image, struct ceph_job *job)
{
    int result = read_attribute(image, PULSE, job->sight.pulse, sizeof job->sight.pulse);

    if (result == 0)
        result = image->call.rados_read(image->pool, image->record, (char *)job->state,
                                        job->state_capacity, 0);
    job->state_length = result > 0 ? (size_t)result : 0;
    return result >= 0 || (result == -ENOENT && image->options.read_only) ? 0 : result;
}

/* The claim holds even where a lock changes hands without a blocklist. */
static int write_record(struct rbd_image *image, const struct ceph_job *job)
{
    const struct library *call = &image->call;
    rados_write_op_t op = call->rados_create_write_op();
    int result;

    call->rados_write_op_cmpxattr(op, CLAIM, LIBRADOS_CMPXATTR_OP_EQ, image->own_address,
                                  strlen(image->own_address));
    if (job->action == CEPH_PULSE)
        call->rados_write_op_setxattr(op, PULSE, (const char *)job->sight.pulse,
                                      sizeof job->sight.pulse);
    else
        call->rados_write_op_write_full(op, (const char *)job->state, job->state_length);
    result = call->rados_write_op_operate(op, image->pool, image->record, NULL, 0);
    call->rados_release_write_op(op);
    return result < 0 ? result : 0;
}

static int run_job(struct rbd_image *image, struct ceph_job *job)
{
    int result;

    switch (job->action) {
    case CEPH_LOOK:
        return image->options.read_only ? 0 : look(image, &job->sight);
    case CEPH_BREAK:
        result =
            image->call.rbd_lock_break(image->handle, RBD_LOCK_MODE_EXCLUSIVE, image->seen_address);
        return result == -EAGAIN ? -EBUSY : result;
    case CEPH_LOCK:
        return lock(image, job);
    case CEPH_LOAD:
        return load(image, job);
    case CEPH_PULSE:
        result = check_lock(image);
        return result < 0 ? result : write_record(image, job);
    default:
        return write_record(image, job);
    }
}

int image_run_record_job(struct rbd_image *image, struct ceph_job *job)
{
    static const char *const aims[] = {
        [CEPH_LOOK] = "see who has the image's lock", [CEPH_BREAK] = "break the image's lock",
        [CEPH_LOCK] = "take the image's lock",        [CEPH_LOAD] = "read the image's record",
        [CEPH_PULSE] = "keep the image's lock",       [CEPH_SAVE] = "write the image's record",
    };
    int result = run_job(image, job);

    if (result == 0)
        result = image->call.rbd_get_size(image->handle, &job->size);
    if (result == -ESHUTDOWN) /* librados has no errno of its own for that */
        failure_set(&job->failure, "Ceph has blocklisted this server");
    else if (result == -EROFS || result == -ECANCELED)
        failure_set(&job->failure, "cannot %s: another client has it", aims[job->action]);
    else if (result < 0)
        failure_set(&job->failure, "cannot %s: %s%s", aims[job->action], strerror(-result),
                    result == -EACCES || result == -EPERM
                        ? "; give `ceph_user` the caps `profile rbd` for both mon and osd"
                        : "");
    return result;
}
