#include "client/device/devices.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    RETRY_MS = 100,
    LIST_AGAIN_MS = 5000, /* how often to check whether an unconnected device still exists */
};

#define FAILED_CURE "unmount and detach it, attach it again, and check its file system"
#define LOCK_WARNING                                                                               \
    "cannot lock its memory (mlockall: %s), so its devices may hang when memory is short; give "   \
    "deferd CAP_IPC_LOCK"

#define EACH_ATTACHMENT(at, devices)                                                               \
    for (size_t at##_index = 0;                                                                    \
         at##_index < (devices)->count && ((at) = &(devices)->all[at##_index], true);              \
         at##_index++)

static struct io *io_of(const struct devices *devices)
{
    return devices->context->io;
}

static void wake(struct devices *devices)
{
    io_soon(io_of(devices), &devices->pump);
}

/* Returns NULL if the config has no such volume. */
static struct client_volume *find_volume(const struct devices *devices, const char *name)
{
    EACH_CLIENT_VOLUME (volume, devices->context) {
        if (strcmp(volume->conf->name, name) == 0)
            return volume;
    }
    return NULL;
}

/* Returns what the volume's devices must wait for, or NULL. Until the stream of an earlier
 * incarnation is taken over, it is not known whether that stream has lost writes. */
static const char *find_obstacle(const struct client_volume *volume)
{

    if (!volume_session(volume)->is_up)
        return "deferd has not joined the server";
    if (volume->info.id == 0)
        return "the server does not have the volume yet";
    return member_volume_awaits_takeover(volume->member)
               ? "earlier writes of this node are not recovered yet"
               : NULL;
}

/* Returns why the device must be failed, or NULL. */
static const char *find_fatal_cause(struct attachment *attachment)
{
    const struct device *device = &attachment->device;
    const struct client_volume *volume = find_volume(attachment->devices, device->volume);
    uint64_t losses = volume ? volume->info.loss_count - attachment->loss_count : 0;

    if (!volume)
        return "the config no longer has its volume";
    if (volume->info.id == 0)
        return NULL;
    if (volume->info.id != device->volume_id || volume->info.size < device->size)
        return "the server has changed its backing store";
    /* The server records the writer of only the last loss. */
    if (losses > 1 || (losses == 1 && strcmp(volume->info.lost_writer, device->node) == 0))
        return "acknowledged writes may have been lost";
    attachment->loss_count = volume->info.loss_count;
    return NULL;
}

/* Another cluster on this host may have a node of the same name. */
static bool is_own(const struct attachment *attachment)
{
    return memberships_have_id(&attachment->devices->context->replica_node->memberships,
                               attachment->device.cluster_id);
}

static bool is_in_use(const struct attachment *attachment)
{
    return (attachment->state == ATTACHMENT_WAITING || attachment->state == ATTACHMENT_CONNECTED) &&
           is_own(attachment);
}

bool devices_use_volume(const struct devices *devices, const char *name)
{
    const struct attachment *at;

    EACH_ATTACHMENT (at, devices) {
        if (is_in_use(at) && strcmp(at->device.volume, name) == 0)
            return true;
    }
    return false;
}

static void set_state(struct attachment *attachment, enum attachment_state state)
{
    struct devices *devices = attachment->devices;

    nbd_connection_handle_close(&attachment->connection_handle);
    attachment->state = state;
    if (devices->subject == attachment)
        devices->subject = NULL;
    wake(devices);
}

static void fail(struct attachment *attachment, enum attachment_state state, const char *cause)
{
    diag(io_of(attachment->devices), DIAG_ERROR,
         "failing /dev/nbd%u of volume %s, because %s; " FAILED_CURE, attachment->device.index,
         attachment->device.volume, cause);
    attachment->cause = cause;
    set_state(attachment, state);
}

void devices_review(struct devices *devices)
{
    struct attachment *at;

    EACH_ATTACHMENT (at, devices) {
        const char *fatal_cause = is_in_use(at) ? find_fatal_cause(at) : NULL;

        if (fatal_cause)
            fail(at, ATTACHMENT_FAILING, fatal_cause);
    }
    if (devices->count > 0)
        wake(devices);
}

/* Job completion. */

static void connection_ended(struct nbd_connection_handle *connection_handle, bool was_asked)
{
    struct attachment *attachment =
        container_of(connection_handle, struct attachment, connection_handle);
    struct io *io = io_of(attachment->devices);

    if (was_asked)
        diag(io, DIAG_INFO, "/dev/nbd%u is detached", attachment->device.index);
    /* The kernel also drops a new socket that arrives before it has noticed that the old one is
     * dead. */
    attachment->retry_ms = io_now_ms(io) + RETRY_MS;
    set_state(attachment, was_asked ? ATTACHMENT_DETACHED : ATTACHMENT_WAITING);
}

/* The write fails through the disconnect, and gets no error reply. If deferd replied first and then
 * crashed, the next process would not know about the failure. */
static void write_failed(struct nbd_connection_handle *connection_handle)
{
    fail(container_of(connection_handle, struct attachment, connection_handle), ATTACHMENT_FAILING,
         "a write or a flush has failed");
}

/* Returns the attachment with that index, or else a free one, or else NULL. */
static struct attachment *find_attachment(struct devices *devices, unsigned index)
{
    struct attachment *at, *free_one = NULL;

    EACH_ATTACHMENT (at, devices) {
        if (at->state == ATTACHMENT_NONE)
            free_one = at;
        else if (at->device.index == index)
            return at;
    }
    if (free_one || devices->count == DEVICES_MAX)
        return free_one;
    devices->all[devices->count].devices = devices;
    return &devices->all[devices->count++];
}

static void listed(struct devices *devices)
{
    const struct device_job *job = &devices->job;
    bool is_found[DEVICES_MAX] = {false};

    for (const struct device *found = job->found; found < job->found + job->found_count; found++) {
        struct attachment *at = strcmp(found->node, devices->context->replica_node->hello.from) == 0
                                    ? find_attachment(devices, found->index)
                                    : NULL;

        if (at)
            is_found[at - devices->all] = true;
        if (at && at->state == ATTACHMENT_NONE)
            *at = (struct attachment){devices, ATTACHMENT_WAITING, *found, found->loss_count,
                                      .connection_handle = {connection_ended, write_failed, NULL}};
    }
    for (size_t i = 0; i < devices->count; i++) {
        if (!is_found[i] && devices->all[i].state != ATTACHMENT_CONNECTED)
            devices->all[i].state = ATTACHMENT_NONE;
    }
    EACH_CLIENT_VOLUME (volume, devices->context)
        write_permission_review(&volume->permission);
    devices_review(devices);
}

static const char *advise(int error)
{
    if (error == -EPERM)
        return "deferd needs CAP_SYS_ADMIN; run it as root";
    if (error == -ENOENT || error == -EACCES)
        return "deferd cannot open it, or has no /proc; run deferd as root, with the host's /dev";
    return strerror(-error);
}

static void take_error(struct attachment *attachment, int result)
{
    struct io *io = io_of(attachment->devices);

    if (result == -ENODEV) {
        set_state(attachment, ATTACHMENT_DETACHED);
        return;
    }
    if (result == -ETIMEDOUT) {
        fail(attachment, ATTACHMENT_FAILED,
             "it was not served for `io_timeout` or was detached, and the kernel has failed its "
             "I/O");
        return;
    }
    if (result != attachment->error)
        diag(io, DIAG_ERROR, "cannot take care of /dev/nbd%u: %s", attachment->device.index,
             advise(result));
    attachment->error = result;
    attachment->retry_ms = io_now_ms(io) + 10 * (uint64_t)RETRY_MS;
}

/* Returns whether it has taken ownership of the handle. */
static bool connected(struct attachment *attachment, int handle)
{
    struct devices *devices = attachment->devices;
    struct client_volume *volume = find_volume(devices, attachment->device.volume);

    if (!nbd_server_adopt(devices->context->nbd, &volume->export, handle,
                          &attachment->connection_handle)) {
        take_error(attachment, -EMFILE);
        return false;
    }
    attachment->state = ATTACHMENT_CONNECTED;
    write_permission_reserve(&volume->permission);
    attachment->error = 0;
    devices->has_served = true;
    if (devices->job.lock_error && !devices->lock_error)
        diag(io_of(devices), DIAG_WARNING, LOCK_WARNING, strerror(devices->job.lock_error));
    devices->lock_error = devices->job.lock_error;
    devices->flusher_error = devices->job.flusher_error;
    diag(io_of(devices), DIAG_INFO, "serving volume %s on /dev/nbd%u", attachment->device.volume,
         attachment->device.index);
    return true;
}

static void job_done(struct device_job *job, int result)
{
    struct devices *devices = container_of(job, struct devices, job);
    struct attachment *subject = devices->is_stopping ? NULL : devices->subject;

    devices->is_busy = false;
    devices->subject = NULL;
    wake(devices);
    /* A list that was made before an ADOPT may show the previous device with that index. */
    if (job->action == DEVICE_LIST && !devices->wants_list)
        listed(devices);
    else if (job->action == DEVICE_CONNECT && result >= 0 &&
             !(subject && connected(subject, result)))
        io_close(io_of(devices), result);
    else if (subject && result < 0)
        take_error(subject, result);
    else if (subject && job->action == DEVICE_RESIZE)
        subject->device.size = job->device.size;
    else if (subject && job->action == DEVICE_FAIL)
        subject->state = ATTACHMENT_FAILED;
    else if (job->action == DEVICE_PREFAULT && result < 0)
        diag(io_of(devices), DIAG_WARNING,
             "cannot prefault the cache's RAM: %s; lower `cache`, or devices may stall when memory "
             "is short",
             strerror(-result));
}

/* Choosing the next job. */

static void submit(struct devices *devices, enum device_action action)
{
    devices->job.action = action;
    devices->is_busy = true;
    devices->driver->submit(devices->driver, &devices->job);
}

/* Returns DEVICE_LIST if the device needs no action. */
static enum device_action choose_action(const struct attachment *attachment, uint64_t *size)
{
    const struct client_volume *volume =
        find_volume(attachment->devices, attachment->device.volume);

    if (attachment->state == ATTACHMENT_FAILING)
        return DEVICE_FAIL;
    if (!is_in_use(attachment) || !volume)
        return DEVICE_LIST;
    *size = volume->info.size;
    if (attachment->state == ATTACHMENT_WAITING)
        return find_obstacle(volume) ? DEVICE_LIST : DEVICE_CONNECT;
    return *size > attachment->device.size ? DEVICE_RESIZE : DEVICE_LIST;
}

static void pump(struct io_task *task)
{
    struct devices *devices = container_of(task, struct devices, pump);
    uint64_t now_ms = io_now_ms(io_of(devices));
    struct attachment *at;

    if (devices->is_busy || devices->is_stopping)
        return;
    if (devices->wants_list) {
        devices->wants_list = false;
        submit(devices, DEVICE_LIST);
        return;
    }
    EACH_ATTACHMENT (at, devices) {
        uint64_t size = 0;
        enum device_action action = choose_action(at, &size);

        if (at->state != ATTACHMENT_NONE && at->state != ATTACHMENT_CONNECTED)
            io_timer_by(io_of(devices), &devices->timer, now_ms + LIST_AGAIN_MS);
        if (action == DEVICE_LIST)
            continue;
        if (now_ms < at->retry_ms) {
            io_timer_by(io_of(devices), &devices->timer, at->retry_ms);
            continue;
        }
        devices->subject = at;
        devices->job.device = at->device;
        devices->job.device.size = size;
        submit(devices, action);
        return;
    }
    /* Prefault early, because the RAM may later be full of dirty pages that only this process can
     * write back. After a restart that may already be so, which is why the devices are connected
     * first. */
    if (devices->has_served && !devices->has_prefaulted) {
        devices->has_prefaulted = true;
        submit(devices, DEVICE_PREFAULT);
    }
}

static void timer_fired(struct io_timer *timer)
{
    struct devices *devices = container_of(timer, struct devices, timer);

    devices->wants_list = true;
    wake(devices);
}

void devices_start(struct devices *devices, struct client_context *context,
                   struct device_driver *driver, struct iovec ram)
{
    devices->job.ram = ram;
    devices->job.timeout_ms = context->conf->io_timeout_ms;
    devices->context = context;
    devices->driver = driver;
    devices->job.done = job_done;
    devices->pump.run = pump;
    devices->timer.fire = timer_fired;
    timer_fired(&devices->timer);
}

void devices_stop(struct devices *devices)
{
    devices->is_stopping = true;
}

/* Commands from deferctl. */

void devices_offer(struct devices *devices, struct link *link, const char *name)
{
    struct client_volume *volume = find_volume(devices, name);
    const struct hello *self = &devices->context->replica_node->hello;
    char label[DEVICE_LABEL_BYTES], text[DEVICE_LABEL_BYTES + 32];
    struct device device = {0};
    int result;

    if (!volume || find_obstacle(volume)) {
        status_reply(link, volume ? -EAGAIN : -ENOENT,
                     volume ? find_obstacle(volume) : "deferd does not know it; send it SIGHUP");
        return;
    }
    result = volume->export.read_only ? 0 : write_permission_probe(&volume->permission);
    if (result < 0) {
        status_reply(link, result,
                     result == -EAGAIN ? "the server is checking whether another host writes it"
                                       : volume->permission.reason.text);
        return;
    }
    device.cluster_id = volume_session(volume)->self->cluster_id;
    device.volume_id = volume->info.id;
    device.loss_count = volume->info.loss_count;
    text_copy(device.node, NAME_BYTES, self->from);
    text_copy(device.volume, NAME_BYTES, name);
    device_write_label(&device, label);
    snprintf(text, sizeof text, "%" PRIu64 " %s %s", volume->info.size,
             volume->export.read_only ? "ro" : "rw", label);
    status_reply(link, 0, text);
}

/* `identity` is the device's index and serial. An older deferctl omits the serial. Any previous
 * device with that index is gone, even if its connection has not closed yet. The new device may
 * already be connected, if a DEVICE_LIST has found it, and may have requests in flight. */
void devices_adopt(struct devices *devices, struct link *link, const char *identity)
{
    char *rest;
    unsigned long index = strtoul(identity, &rest, 10);
    uint64_t serial = strtoull(rest, NULL, 10);
    struct attachment *at;

    EACH_ATTACHMENT (at, devices) {
        if (at->device.index == index && at->device.serial != serial)
            set_state(at, ATTACHMENT_NONE);
    }
    timer_fired(&devices->timer);
    status_reply(link, 0, "");
}

void devices_report(const struct devices *devices, struct node_status *status)
{
    const struct attachment *at;
    bool has_device = false;

    EACH_ATTACHMENT (at, devices) {
        const struct device *device = &at->device;
        const struct client_volume *volume = find_volume(devices, device->volume);
        char advice[256];

        has_device |= is_in_use(at);
        snprintf(advice, sizeof advice, "%s; " FAILED_CURE, at->cause ? at->cause : "");
        if (at->state == ATTACHMENT_FAILING || at->state == ATTACHMENT_FAILED)
            status_add_device(status, device->index, device->volume, "failed", advice);
        else if (at->state == ATTACHMENT_CONNECTED)
            status_add_device(status, device->index, device->volume, "ok", NULL);
        else if (is_in_use(at) && at->error)
            status_add_device(status, device->index, device->volume, "stuck", advise(at->error));
        else if (is_in_use(at))
            status_add_device(status, device->index, device->volume, "waiting",
                              volume ? find_obstacle(volume) : NULL);
    }
    if (has_device && devices->lock_error)
        status_add_warning(status, LOCK_WARNING, strerror(devices->lock_error));
    if (has_device && devices->flusher_error)
        status_add_warning(status, DEVICE_FLUSHER_WARNING, strerror(devices->flusher_error));
}
