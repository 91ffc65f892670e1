#include "tests/sim/machine/stores.h"

#include "tests/sim/machine/disk.h"

#include <errno.h>
#include <stdio.h>

enum {
    HUNG_POLL_MS = 50
};

struct sim_stores {
    struct store_driver driver;
    struct io *io;
    struct list jobs;
    struct io_timer delay;
};

static bool is_blank(const struct sim_disk *disk)
{
    for (size_t i = 0; i < disk->capacity; i++) {
        if (disk->blocks[i].bytes && !bytes_are_zero(disk->blocks[i].bytes, BLOCK_BYTES))
            return false;
    }
    return true;
}

static int call(struct store_driver *driver, struct store_job *job)
{
    struct io *io = container_of(driver, struct sim_stores, driver)->io;
    struct sim_process *process = sim_process_of(io);
    struct sim_disk *disk = job->handle < 0 ? NULL : process->disks[job->handle];

    if (job->action == STORE_MARK) {
        ASSERT(disk);
        if (disk->takes_no_mark)
            return FAIL(&job->failure, "%s takes no mark", job->path) ? 0 : -ENOTSUP;
        disk->mark = job->facts.mark;
        disk->change_count++;
        return 0;
    }
    if (job->action == STORE_EXAMINE || job->action == STORE_EMPTY) {
        ASSERT(disk);
        if (job->action == STORE_EMPTY)
            disk_empty(disk, job->create_bytes);
        job->signature[0] = '\0';
        job->facts.is_blank = is_blank(disk);
        return 0;
    }
    job->is_new = !disk || disk != disk_find(process->host->sim, job->path);
    if (job->is_new &&
        !io_open(io, job->path, job->flags, job->create_bytes, &job->disk, &job->failure))
        return -EIO;
    disk = job->is_new ? process->disks[job->disk.handle] : disk;
    ASSERT(disk);
    if (job->is_new && job->drops_page_cache)
        disk_drop_page_cache(disk);
    job->facts = (struct store_facts){
        .identity = {.type = STORE_FILE, .inode = disk->inode},
        .mark = disk->mark,
        .size = disk->size,
        .change_time_ns = job->wants_change_time ? disk->inode << 40 | disk->change_count : 0,
        .is_blank = job->is_new && !disk->mark.volume_id && is_blank(disk),
    };
    if (disk->is_device) {
        job->facts = (struct store_facts){.identity.type = STORE_DEVICE, .size = disk->size};
        snprintf(job->facts.identity.serial, STORE_SERIAL_BYTES, "wwid-%u", (unsigned)disk->inode);
    }
    return 0;
}

static void await_job(struct sim_stores *stores)
{
    struct sim *sim = sim_process_of(stores->io)->host->sim;

    if (!list_is_empty(&stores->jobs))
        io_timer_by(stores->io, &stores->delay, io_now_ms(stores->io) + sim_below(sim, 3));
}

static void delay_ended(struct io_timer *timer)
{
    struct sim_stores *stores = container_of(timer, struct sim_stores, delay);

    LIST_EACH (job, &stores->jobs, struct store_job, link) {
        const struct sim_disk *disk = disk_find(sim_process_of(stores->io)->host->sim, job->path);

        if (disk && disk->hang == HANG_ALL)
            continue;
        list_remove(&job->link);
        job->done(job, call(&stores->driver, job));
        await_job(stores);
        return;
    }
    if (!list_is_empty(&stores->jobs))
        io_timer_set(stores->io, timer, io_now_ms(stores->io) + HUNG_POLL_MS);
}

static void submit(struct store_driver *driver, struct store_job *job)
{
    struct sim_stores *stores = container_of(driver, struct sim_stores, driver);

    list_append(&stores->jobs, &job->link);
    await_job(stores);
}

struct store_driver *sim_stores_create(struct io *io)
{
    struct sim_stores *stores = io_allocate(io, sizeof *stores);

    *stores = (struct sim_stores){.driver = {submit, call}, .io = io, .delay.fire = delay_ended};
    list_init(&stores->jobs);
    return &stores->driver;
}
