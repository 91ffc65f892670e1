/*
 * Manages the image's lock and its record. The record is one RADOS object. Its data is the state,
 * and its attributes hold the fencing token (`claim`) and the heartbeat (`pulse`). A Ceph client is
 * identified by its address, because the blocklist takes addresses. The change map is a second
 * object, because each save replaces all of the record's data.
 */
#include "host/rbd/image.h"

#include <errno.h>
#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define FENCING_TOKEN_ATTRIBUTE "claim"
#define HEARTBEAT_ATTRIBUTE "pulse"
#define INTENT_ATTRIBUTE "intent"

/* Five years. Ceph's default is an hour, and a server may be paused for longer than that. */
#define FENCE_SECONDS (5.0 * 365 * 24 * 3600)

/* A missing object or attribute reads as zeros. */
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
    char *lock_owner = NULL;
    size_t count = 1;
    int result = image->call.rbd_lock_get_owners(image->handle, &mode, &lock_owner, &count);

    address[0] = '\0';
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    text_copy(address, CLIENT_BYTES, count ? lock_owner : "");
    image->call.rbd_lock_get_owners_cleanup(&lock_owner, count);
    return 0;
}

/* Sets `is_found` if the client at `address` is not a Defer server. A server takes the lock before
 * it writes the fencing token. In between, the `intent` attribute identifies it. */
static int find_foreign_client(struct rbd_image *image, const char *address, bool *is_found)
{
    rbd_image_watcher_t *watchers = NULL;
    size_t count = 8;
    uint64_t intent;
    int result = read_attribute(image, INTENT_ATTRIBUTE, &intent, sizeof intent);

    result = result < 0 ? result : -ERANGE;
    while (result == -ERANGE) {
        free(watchers);
        watchers = calloc(count, sizeof *watchers);
        result =
            watchers ? image->call.rbd_watchers_list(image->handle, watchers, &count) : -ENOMEM;
    }
    for (size_t i = 0; result == 0 && i < count; i++)
        *is_found |=
            strcmp(watchers[i].addr, address) == 0 && (uint64_t)watchers[i].id != be64toh(intent);
    if (result == 0)
        image->call.rbd_watchers_list_cleanup(watchers, count);
    free(watchers);
    return result;
}

static int look(struct rbd_image *image, struct ceph_lock_view *view)
{
    char fencing_token[CLIENT_BYTES] = "";
    /* librbd hides the lock of a read-only image. There, the heartbeat reveals a writing server. */
    int result = image->options.read_only ? 0 : find_locker(image, image->seen_address);

    if (result == 0)
        result =
            read_attribute(image, FENCING_TOKEN_ATTRIBUTE, fencing_token, sizeof fencing_token - 1);
    *view = (struct ceph_lock_view){
        .locker = image->seen_address[0] ? image_digest(image->seen_address) : 0};
    if (result == 0 && view->locker && strcmp(image->seen_address, fencing_token) != 0)
        result = find_foreign_client(image, image->seen_address, &view->locker_is_foreign);
    return result < 0 ? result
                      : read_attribute(image, HEARTBEAT_ATTRIBUTE, view->heartbeat,
                                       sizeof view->heartbeat);
}

/* Checks that this client has the lock. It asks the OSD, and does not trust cached state. */
static int check_lock(struct rbd_image *image)
{
    int is_lock_owner = 0,
        result = image->call.rbd_is_exclusive_lock_owner(image->handle, &is_lock_owner);

    return result < 0 || is_lock_owner ? result : -EROFS;
}

/* Blocklists the client. This is not left to librbd, because its release 16 fails if
 * rbd_blocklist_expire_seconds is set. */
static int fence(struct rbd_image *image, const char *address)
{
    json_t *command = json_pack("{ss ss ss sf}", "prefix", "osd blocklist", "blocklistop", "add",
                                "addr", address, "expire", FENCE_SECONDS);
    char *text = json_dumps(command, 0);
    int result = text ? image->call.rados_mon_command(image->cluster, (const char *[]){text}, 1,
                                                      NULL, 0, NULL, NULL, NULL, NULL)
                      : -EINVAL;

    free(text);
    json_decref(command);
    /* Once this client has the new OSD map, an OSD serves its ops only after getting that map
     * too. */
    if (result == 0)
        result = image->call.rados_wait_for_latest_osdmap(image->cluster);
    if (result == 0)
        text_copy(image->fenced_address, CLIENT_BYTES, address);
    return result;
}

static int break_lock(struct rbd_image *image)
{
    int result = fence(image, image->seen_address);

    if (result == 0)
        result =
            image->call.rbd_lock_break(image->handle, RBD_LOCK_MODE_EXCLUSIVE, image->seen_address);
    return result == -EAGAIN ? -EBUSY : result;
}

static rados_write_op_t begin_write(struct rbd_image *image, const char *fencing_token)
{
    rados_write_op_t op = image->call.rados_create_write_op();

    image->call.rados_write_op_cmpxattr(op, FENCING_TOKEN_ATTRIBUTE, LIBRADOS_CMPXATTR_OP_EQ,
                                        fencing_token, strlen(fencing_token));
    return op;
}

/* Writes even if the pool is full: a server that cannot write its heartbeat and its state cannot
 * serve reads or trims. FULL_TRY would refuse a state that has grown. */
static int end_write(struct rbd_image *image, rados_write_op_t op, const char *object)
{
    int result = image->call.rados_write_op_operate(op, image->pool, object, NULL,
                                                    LIBRADOS_OPERATION_FULL_FORCE);

    image->call.rados_release_write_op(op);
    return result < 0 ? result : 0;
}

static int swap_fencing_token(struct rbd_image *image, const char *old, const char *next)
{
    rados_write_op_t op = begin_write(image, old);

    image->call.rados_write_op_setxattr(op, FENCING_TOKEN_ATTRIBUTE, next, strlen(next));
    return end_write(image, op, image->record);
}

/* The lock can change hands without fencing, so fence any client whose token is still set. */
static int take_fencing_token(struct rbd_image *image)
{
    char old[CLIENT_BYTES] = "";
    int result = read_attribute(image, FENCING_TOKEN_ATTRIBUTE, old, sizeof old - 1);

    if (result == 0 && old[0] && strcmp(old, image->fenced_address) != 0)
        result = fence(image, old);
    return result < 0 ? result : swap_fencing_token(image, old, image->own_address);
}

/* If this fails, the next server fences this client, which does no harm. */
void image_withdraw_fencing_token(struct rbd_image *image)
{
    swap_fencing_token(image, image->own_address, "");
    image->own_address[0] = '\0';
}

/* After an explicit rbd_lock_acquire(), librbd does not give the lock up to a client that asks for
 * it. It also does not reacquire a lost lock by itself. */
static int lock(struct rbd_image *image, struct ceph_job *job)
{
    char locker[CLIENT_BYTES] = "";
    uint64_t intent = htobe64(image->call.rados_get_instance_id(image->cluster));
    int result = image->call.rados_setxattr(image->pool, image->record, INTENT_ATTRIBUTE,
                                            (const char *)&intent, sizeof intent);

    if (result == 0)
        result = image->call.rbd_lock_acquire(image->handle, RBD_LOCK_MODE_EXCLUSIVE);
    if (result == 0)
        result = find_locker(image, locker);
    if (result == 0)
        result = locker[0] ? check_lock(image) : -EROFS;
    if (result < 0)
        return result;
    text_copy(image->own_address, CLIENT_BYTES, locker);
    job->client = image_digest(locker);
    return take_fencing_token(image);
}

static int load(struct rbd_image *image, struct ceph_job *job)
{
    int result =
        read_attribute(image, HEARTBEAT_ATTRIBUTE, job->view.heartbeat, sizeof job->view.heartbeat);

    if (result == 0)
        result = image->call.rados_read(image->pool, image->record, (char *)job->state,
                                        job->state_capacity, 0);
    job->state_length = result > 0 ? (size_t)result : 0;
    return result >= 0 || (result == -ENOENT && image->options.read_only) ? 0 : result;
}

static int write_record(struct rbd_image *image, const struct ceph_job *job)
{
    rados_write_op_t op = begin_write(image, image->own_address);

    if (job->action == CEPH_HEARTBEAT)
        image->call.rados_write_op_setxattr(
            op, HEARTBEAT_ATTRIBUTE, (const char *)job->view.heartbeat, sizeof job->view.heartbeat);
    else
        image->call.rados_write_op_write_full(op, (const char *)job->state, job->state_length);
    return end_write(image, op, image->record);
}

/* The blocks are consecutive. */
static int read_map(struct rbd_image *image, const char *object, const struct block_list *blocks)
{
    size_t length = blocks->count * BLOCK_BYTES;
    int result = image->call.rados_read(image->pool, object, memset(blocks->bytes, 0, length),
                                        length, (uint64_t)blocks->numbers[0] * BLOCK_BYTES);

    return result >= 0 || result == -ENOENT ? 0 : result;
}

/* This object cannot check the fencing token, which is in the record. It need not: the token passes
 * on only once its holder is blocklisted, or has given it up after its last job. */
static int write_map(struct rbd_image *image, const char *object, const struct block_list *blocks)
{
    rados_write_op_t op = image->call.rados_create_write_op();

    for (size_t i = 0; i < blocks->count; i++)
        image->call.rados_write_op_write(op, (const char *)block_list_at(blocks, i), BLOCK_BYTES,
                                         (uint64_t)blocks->numbers[i] * BLOCK_BYTES);
    return end_write(image, op, object);
}

static int transfer_map(struct rbd_image *image, const struct ceph_job *job)
{
    char object[sizeof image->record + 16];

    snprintf(object, sizeof object, "%s.changes", image->record);
    return (job->action == CEPH_READ_MAP ? read_map : write_map)(image, object, job->map_blocks);
}

static int run_job(struct rbd_image *image, struct ceph_job *job)
{
    int result;

    switch (job->action) {
    case CEPH_INSPECT:
        return look(image, &job->view);
    case CEPH_BREAK:
        return break_lock(image);
    case CEPH_LOCK:
        return lock(image, job);
    case CEPH_LOAD:
        return load(image, job);
    case CEPH_HEARTBEAT:
        result = check_lock(image);
        return result < 0 ? result : write_record(image, job);
    case CEPH_READ_MAP:
    case CEPH_WRITE_MAP:
        return transfer_map(image, job);
    default:
        return write_record(image, job);
    }
}

int image_run_record_job(struct rbd_image *image, struct ceph_job *job)
{
    static const char *const aims[] = {
        [CEPH_INSPECT] = "see who has the image's lock",
        [CEPH_BREAK] = "break the image's lock",
        [CEPH_LOCK] = "take the image's lock",
        [CEPH_LOAD] = "read the image's record",
        [CEPH_HEARTBEAT] = "keep the image's lock",
        [CEPH_SAVE] = "write the image's record",
        [CEPH_READ_MAP] = "read the image's change map",
        [CEPH_WRITE_MAP] = "write the image's change map",
    };
    int result = run_job(image, job);

    if (result == 0)
        result = image->call.rbd_get_size(image->handle, &job->size);
    if (result == -ESHUTDOWN) /* librados reports blocklisting with this errno */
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
