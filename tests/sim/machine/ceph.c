#include "tests/sim/machine/ceph.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
    WAIT_US = 10000,
    CALL_US = 500,
    WATCH_US = 30000000, /* how long an OSD keeps the watch of a silent client */
    MORE = 1,            /* returned by a step if the job has another step */
    AGAIN = 2,
};

struct sim_ceph_client {
    struct list link;
    struct sim_ceph_host *ceph_host;
    struct sim_image *image;
    uint64_t id, heard_us;
    bool is_blocklisted, is_gone;
};

/* Allocated in the memory of the simulated process. */
struct handle {
    struct ceph_image base;
    struct sim_ceph_host *ceph_host;
    struct sim_image *image;
    struct sim_ceph_client *client; /* NULL while it is closed */
    struct io_task release;
};

enum stage {
    STAGE_UNSENT,
    STAGE_SENT,
    STAGE_ANSWERED,
};

struct call {
    struct list link;
    struct sim_event event;
    struct io_request completion;
    struct handle *handle; /* NULL once its process has ended */
    struct sim_ceph_client *client;
    enum stage stage;
    int step, result;
    uint64_t old_token_holder;

    struct ceph_job *job, copy;   /* either `job` or `request` is set */
    struct block_list map_blocks; /* its data is in `bytes` */
    struct ceph_request *request;
    struct op op;
    uint8_t *bytes;
};

/* The Ceph side. */

static bool can_be_heard(const struct sim_ceph_client *client)
{
    return !client->is_gone && !client->is_blocklisted && !client->ceph_host->is_cut_off &&
           !client->ceph_host->host->is_paused;
}

static bool is_watching(struct sim_ceph_client *client)
{
    uint64_t now_us = client->ceph_host->ceph->sim->now_us;

    if (can_be_heard(client))
        client->heard_us = now_us;
    return !client->is_blocklisted && now_us < client->heard_us + WATCH_US;
}

static int look(struct sim_image *image, struct ceph_lock_view *view, int step)
{
    if (step == 0)
        view->locker = image->locker ? image->locker->id : 0;
    else
        memcpy(view->heartbeat, image->heartbeat, sizeof view->heartbeat);
    return step == 0 ? MORE : 0;
}

static void fence(struct sim_ceph *ceph, uint64_t id)
{
    LIST_EACH (client, &ceph->clients, struct sim_ceph_client, link)
        client->is_blocklisted |= client->id == id;
}

static int break_lock(struct sim_ceph *ceph, struct sim_image *image, uint64_t locker, int step)
{
    if (step == 0) {
        fence(ceph, locker);
        return MORE;
    }
    if (!image->locker || image->locker->id != locker)
        return image->locker ? -EBUSY : -ENOENT;
    image->locker = NULL;
    return 0;
}

/* librbd asks the lock's owner to release it, and breaks the lock if the owner has lost its
 * watch. */
static int acquire(struct sim_ceph_client *client)
{
    struct sim_image *image = client->image;

    if (image->locker && is_watching(image->locker))
        return can_be_heard(image->locker) ? -EROFS : AGAIN;
    image->locker = client;
    return MORE;
}

static int lock(struct call *call)
{
    struct sim_ceph_client *client = call->client;
    struct sim_image *image = client->image;

    if (call->step == 0)
        return acquire(client);
    if (call->step == 1)
        call->old_token_holder = image->token_holder;
    if (call->step == 2)
        fence(client->ceph_host->ceph, call->old_token_holder);
    if (call->step < 3)
        return MORE;
    if (image->token_holder != call->old_token_holder)
        return -ECANCELED;
    image->token_holder = client->id;
    return 0;
}

static int close_image(struct sim_ceph_client *client, int step)
{
    struct sim_image *image = client->image;

    if (step == 0 && image->locker == client)
        image->locker = NULL;
    if (step == 1 && image->token_holder == client->id)
        image->token_holder = 0;
    return step == 0 ? MORE : 0;
}

static int write_record(struct call *call)
{
    struct sim_image *image = call->client->image;

    if (image->token_holder != call->client->id)
        return -ECANCELED;
    if (call->copy.action == CEPH_HEARTBEAT) {
        memcpy(image->heartbeat, call->copy.view.heartbeat, sizeof image->heartbeat);
        return 0;
    }
    free(image->state);
    image->state = call->bytes;
    image->state_length = call->copy.state_length;
    call->bytes = NULL;
    return 0;
}

static uint8_t *duplicate(const uint8_t *bytes, size_t length)
{
    uint8_t *copy = malloc(length + 1);

    ASSERT(copy);
    return length ? memcpy(copy, bytes, length) : copy;
}

/* The map's object does not check the fencing token. */
static int transfer_map(struct call *call)
{
    for (size_t i = 0; i < call->map_blocks.count; i++) {
        uint8_t *bytes = block_list_at(&call->map_blocks, i), **stored;

        ASSERT(call->map_blocks.numbers[i] < SIM_MAP_BLOCKS_MAX);
        stored = &call->client->image->map_blocks[call->map_blocks.numbers[i]];
        if (call->copy.action == CEPH_WRITE_MAP) {
            free(*stored);
            *stored = duplicate(bytes, BLOCK_BYTES);
        } else if (*stored) {
            memcpy(bytes, *stored, BLOCK_BYTES);
        } else {
            memset(bytes, 0, BLOCK_BYTES);
        }
    }
    return 0;
}

static int step_job(struct call *call)
{
    struct sim_ceph_client *client = call->client;
    struct sim_image *image = client->image;
    struct ceph_job *job = &call->copy;

    job->client = client->id;
    job->image_id = 1 + (uint64_t)(image - client->ceph_host->ceph->images);
    job->size = image->disk->size;
    switch (job->action) {
    case CEPH_OPEN:
        return 0;
    case CEPH_INSPECT:
        return look(image, &job->view, call->step);
    case CEPH_BREAK:
        return break_lock(client->ceph_host->ceph, image, job->view.locker, call->step);
    case CEPH_LOCK:
        return lock(call);
    case CEPH_LOAD:
        memcpy(job->view.heartbeat, image->heartbeat, sizeof image->heartbeat);
        call->bytes = duplicate(image->state, job->state_length = image->state_length);
        return 0;
    case CEPH_HEARTBEAT:
        return call->step > 0 ? write_record(call) : image->locker == client ? MORE : -EROFS;
    case CEPH_SAVE:
        return write_record(call);
    case CEPH_READ_MAP:
    case CEPH_WRITE_MAP:
        return transfer_map(call);
    default:
        return close_image(client, call->step);
    }
}

/* An OSD does not check the lock, so it accepts a write from any client that is not blocklisted. */
static int step_op(struct sim *sim, struct call *call)
{
    struct sim_disk *disk = call->client->image->disk;
    struct op *op = &call->op;
    struct io_request probe = {.offset = op->offset, .length = op->length};
    bool fails = sim_chance(sim, op->kind == OP_READ ? disk->read_failure_percent
                                                     : disk->write_failure_percent);
    int refusal =
        op_changes_data(op) ? disk_refusal(disk, op->offset, op->length, op->kind == OP_WRITE) : 0;

    if (fails && sim_chance(sim, 50))
        return -EIO;
    if (refusal)
        return refusal;
    if (op->kind == OP_READ)
        disk_read(disk, call->bytes, op->offset, op->length);
    if (op_changes_data(op))
        disk_write(disk, call->bytes, op->offset, op->length);
    if (op->kind == OP_STATUS) {
        op->status = disk_probe(disk, &probe) ? OP_STATUS_HOLE | OP_STATUS_ZERO : 0;
        op->status_length = (uint32_t)probe.length;
    }
    if (!fails)
        disk->progress_us = sim->now_us;
    return fails ? -EIO : 0;
}

static int land(struct sim *sim, struct call *call)
{
    if (!call->client->is_blocklisted)
        return call->job ? step_job(call) : step_op(sim, call);
    call->client->ceph_host->ceph->fenced_count +=
        call->job ? call->copy.action == CEPH_HEARTBEAT || call->copy.action == CEPH_SAVE
                  : op_changes_data(&call->op);
    return -ESHUTDOWN;
}

/* Calls in transit. */

static void call_free(struct call *call)
{
    sim_unschedule(call->client->ceph_host->ceph->sim, &call->event);
    list_remove(&call->link);
    free(call->bytes);
    free(call);
}

static void call_moved(struct sim *sim, struct sim_event *event)
{
    struct call *call = container_of(event, struct call, event);
    struct sim_ceph_client *client = call->client;
    uint64_t usual_us =
        call->job ? CALL_US + client->image->job_delay_us : client->image->disk->latency_us / 2;
    bool is_held = client->ceph_host->is_cut_off || client->image->is_away ||
                   (!call->job && client->image->has_hung_data);

    if (!call->handle && call->stage != STAGE_SENT) {
        call_free(call);
        return;
    }
    if (is_held || (call->stage == STAGE_UNSENT && client->ceph_host->host->is_paused)) {
        sim_schedule(sim, event, sim->now_us + WAIT_US);
        return;
    }
    if (call->stage == STAGE_ANSWERED) {
        sim_complete(client->ceph_host->host->process, &call->completion, call->result);
        return;
    }
    if (call->stage == STAGE_UNSENT) {
        call->stage = STAGE_SENT;
        client->heard_us = sim->now_us;
    } else {
        call->result = land(sim, call);
        call->step += call->result == MORE;
        call->stage = call->result > 0 ? STAGE_UNSENT : STAGE_ANSWERED;
    }
    sim_schedule(sim, event, sim->now_us + sim_delay(sim, usual_us));
}

/* The driver, in a simulated process. */

static void job_completed(struct io_request *completion, int result)
{
    struct call *call = container_of(completion, struct call, completion);
    struct ceph_job *job = call->job;

    if (job->action == CEPH_LOAD && result == 0)
        memcpy(job->state, call->bytes, call->copy.state_length);
    if (job->action == CEPH_READ_MAP && result == 0)
        memcpy(job->map_blocks->bytes, call->bytes, call->map_blocks.count * BLOCK_BYTES);
    *job = call->copy;
    failure_set(&job->failure, "Ceph says: %s", strerror(-result));
    if (job->action == CEPH_CLOSE || (job->action == CEPH_OPEN && result < 0)) {
        call->client->is_gone = true;
        call->handle->client = NULL;
    }
    call_free(call);
    job->done(job, job->action == CEPH_OPEN && result < 0 ? -EAGAIN : result);
}

static void op_completed(struct io_request *completion, int result)
{
    struct call *call = container_of(completion, struct call, completion);
    struct ceph_request *request = call->request;

    if (request->op && result == 0 && call->op.kind == OP_READ)
        op_copy_in(request->op, 0, call->bytes, call->op.length);
    if (request->op) {
        request->op->status = call->op.status;
        request->op->status_length = call->op.status_length;
    }
    call_free(call);
    request->done(request, result);
}

static struct call *call_start(struct handle *handle)
{
    struct sim_ceph *ceph = handle->ceph_host->ceph;
    struct call *call = calloc(1, sizeof *call);

    ASSERT(call && handle->client);
    call->event.fire = call_moved;
    call->handle = handle;
    call->client = handle->client;
    list_append(&ceph->calls, &call->link);
    sim_schedule(ceph->sim, &call->event, 0);
    return call;
}

static void run(struct ceph_image *base, struct ceph_job *job)
{
    struct handle *handle = container_of(base, struct handle, base);
    struct sim_ceph *ceph = handle->ceph_host->ceph;
    struct call *call;

    LIST_EACH (other, &ceph->calls, struct call, link)
        ASSERT(other->handle != handle || (!other->job && job->action != CEPH_CLOSE));
    if (job->action == CEPH_OPEN) {
        ASSERT(!handle->client);
        handle->client = malloc(sizeof *handle->client);
        ASSERT(handle->client);
        *handle->client = (struct sim_ceph_client){
            .ceph_host = handle->ceph_host, .image = handle->image, .id = ++ceph->client_count};
        list_append(&ceph->clients, &handle->client->link);
    }
    call = call_start(handle);
    call->completion.done = job_completed;
    call->job = job;
    call->copy = *job;
    if (job->action == CEPH_SAVE)
        call->bytes = duplicate(job->state, job->state_length);
    if (job->action == CEPH_READ_MAP || job->action == CEPH_WRITE_MAP) {
        call->map_blocks = *job->map_blocks;
        call->map_blocks.bytes = call->bytes =
            duplicate(job->map_blocks->bytes, job->map_blocks->count * BLOCK_BYTES);
    }
}

static void submit(struct ceph_image *base, struct ceph_request *request)
{
    struct call *call = call_start(container_of(base, struct handle, base));
    const struct op *op = request->op;

    call->completion.done = op_completed;
    call->request = request;
    call->op = *op;
    call->bytes = op_page_count(op) ? malloc(op->length) : NULL;
    if (op->kind == OP_WRITE)
        op_copy_out(op, 0, call->bytes, op->length);
}

static void release(struct io_task *task)
{
    struct handle *handle = container_of(task, struct handle, release);

    if (handle->client)
        handle->client->is_gone = true;
    LIST_EACH (call, &handle->ceph_host->ceph->calls, struct call, link) {
        if (call->handle == handle && call->stage == STAGE_SENT)
            call->handle = NULL;
        else if (call->handle == handle)
            call_free(call);
    }
}

static struct ceph_image *create(struct ceph_driver *driver, const struct ceph_options *options)
{
    struct sim_ceph_host *ceph_host = container_of(driver, struct sim_ceph_host, driver);
    struct io *io = &ceph_host->host->process->io;
    struct handle *handle = io_allocate(io, sizeof *handle);

    *handle = (struct handle){.base = {run, submit},
                              .ceph_host = ceph_host,
                              .image = ceph_host->ceph->images,
                              .release.run = release};
    while (strcmp(strrchr(handle->image->disk->path, '/') + 1, options->name.image) != 0)
        handle->image++;
    io_at_release(io, &handle->release);
    return &handle->base;
}

/* For the tests. */

struct ceph_driver *sim_ceph_driver(struct sim_ceph *ceph, struct sim_host *host)
{
    struct sim_ceph_host *ceph_host = &ceph->hosts[host->index];

    ASSERT(host->index < SIM_CEPH_HOSTS_MAX);
    ceph_host->driver.create = create;
    ceph_host->ceph = ceph;
    ceph_host->host = host;
    return &ceph_host->driver;
}

void sim_ceph_add_image(struct sim_ceph *ceph, struct sim_disk *disk)
{
    ASSERT(ceph->image_count < SIM_IMAGES_MAX);
    ceph->images[ceph->image_count++].disk = disk;
}

struct sim_host *sim_ceph_locker(const struct sim_image *image)
{
    return image->locker ? image->locker->ceph_host->host : NULL;
}

void sim_ceph_blocklist(struct sim_ceph *ceph, const struct sim_host *host)
{
    LIST_EACH (client, &ceph->clients, struct sim_ceph_client, link)
        client->is_blocklisted |= client->ceph_host->host == host;
}

void sim_ceph_heal(struct sim_ceph *ceph)
{
    for (size_t i = 0; i < SIM_IMAGES_MAX; i++)
        ceph->images[i].is_away = ceph->images[i].has_hung_data = false;
    for (size_t i = 0; i < SIM_CEPH_HOSTS_MAX; i++)
        ceph->hosts[i].is_cut_off = false;
}

void sim_ceph_init(struct sim_ceph *ceph, struct sim *sim)
{
    *ceph = (struct sim_ceph){.sim = sim};
    list_init(&ceph->clients);
    list_init(&ceph->calls);
}

void sim_ceph_free(struct sim_ceph *ceph)
{
    LIST_EACH (call, &ceph->calls, struct call, link)
        call_free(call);
    LIST_EACH (client, &ceph->clients, struct sim_ceph_client, link)
        free(client);
    for (size_t i = 0; i < ceph->image_count; i++) {
        free(ceph->images[i].state);
        for (size_t block = 0; block < SIM_MAP_BLOCKS_MAX; block++)
            free(ceph->images[i].map_blocks[block]);
    }
}
