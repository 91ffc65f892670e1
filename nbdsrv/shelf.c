#include "nbdsrv/shelf.h"

#include <inttypes.h>

/* Dirty data belongs to one image, and would wreck any other. */
static bool check_identity(const struct stored_volume *stored, const struct conf_volume *conf,
                           uint64_t size, struct failure *failure)
{
    if (strcmp(stored->backing, conf->backing_as_written) != 0)
        return FAIL(failure, "it may have dirty data for \"%s\", but its `backing` is \"%s\" now",
                    stored->backing, conf->backing_as_written);
    if (size != stored->info.size)
        return FAIL(failure,
                    "it may have dirty data for an image of %" PRIu64 " bytes, but %s has %" PRIu64,
                    stored->info.size, conf->backing, size);
    return !conf->read_only || FAIL(failure, "it may have dirty data, but is `read_only` now");
}

static struct backing *open_backing(struct shelf *shelf, const struct conf_volume *conf,
                                    const struct stored_volume *stored, struct failure *failure)
{
    struct io *io = shelf->registry->io;
    bool is_dirty = stored && stored->has_streams;
    struct backing *backing;

    if (is_dirty && !check_identity(stored, conf, stored->info.size, failure))
        return NULL;
    backing = conf->backing_is_uri ? backing_open_nbd(io, conf, failure)
                                   : backing_open_file(io, conf, !is_dirty, failure);
    if (!backing || !is_dirty || check_identity(stored, conf, backing->size, failure))
        return backing;
    backing->close(backing);
    return NULL;
}

/* With nothing else to serve, the loop may wait for a quick call. */
static bool is_alone(const struct conf *conf)
{
    return conf->client_count == 0 && conf->volume_count == 1;
}

static struct server_volume *add(struct shelf *shelf, struct backing *backing,
                                 const struct stored_volume *stored)
{
    struct server_volumes *volumes = shelf->registry->volumes;
    const struct conf_volume *conf = &shelf->conf->volumes[volumes->count];
    struct server_volume *volume = &volumes->all[volumes->count];
    struct io *io = shelf->registry->io;

    backing->may_block = is_alone(shelf->conf);
    store_init(&volume->store, io, backing, shelf->pages, conf->name, shelf->op_capacity,
               shelf->conf->io_timeout_ms);
    volume->store.watcher = &shelf->review;
    volume->conf = conf;
    if (stored && strcmp(stored->backing, conf->backing_as_written) == 0)
        volume->info = stored->info;
    else
        volume->info.id = io_random(io);
    text_copy(volume->info.name, NAME_BYTES, conf->name);
    attendance_init(&volume->attendance, shelf->registry->members, volume->info.id);
    volume->info.size = volume->wanted_size = backing->size;
    leases_init(&volume->leases, shelf->registry->members, &volume->store, volume->info.id,
                shelf->op_capacity);
    volume_reads_init(&volume->reads, shelf->reads, &volume->store, (uint32_t)volumes->count++);
    server_volume_connect(volume, shelf->nbd,
                          conf_server(shelf->conf)->address.text[0] ? conf->name : NULL);
    return volume;
}

static void review(struct io_task *task)
{
    struct registry *registry = container_of(task, struct shelf, review)->registry;
    bool has_state = conf_server(registry->members->conf)->address.text[0];

    for (size_t i = 0; i < registry->volumes->count; i++) {
        struct server_volume *volume = &registry->volumes->all[i];

        volume->wanted_size = volume->store.backing->size;
        if (!has_state)
            server_volume_announce(volume, volume->wanted_size);
    }
    if (has_state)
        registry_save_volumes(registry);
}

bool shelf_open(struct shelf *shelf, const struct stored_state *state, struct failure *failure)
{
    static const char cure[] = "; undo that change, run `deferctl drain`, and then make it";
    const struct conf *conf = shelf->conf;

    shelf->review.run = review;
    for (size_t i = 0; i < state->volume_count; i++) {
        const char *name = state->volumes[i].info.name;

        if (state->volumes[i].has_streams && !conf_find_volume(conf, name))
            return FAIL(failure, "volume %s may have dirty data, but is not in the config%s", name,
                        cure);
    }
    for (size_t i = 0; i < conf->volume_count; i++) {
        const struct stored_volume *stored = state_find_volume(state, conf->volumes[i].name);
        struct failure cause;
        struct backing *backing = open_backing(shelf, &conf->volumes[i], stored, &cause);
        struct server_volume *volume;

        if (!backing)
            return FAIL(failure, "volume %s: %s%s", conf->volumes[i].name, cause.text,
                        strstr(cause.text, "dirty data") ? cure : "");
        volume = add(shelf, backing, stored);
        leases_assume_held(&volume->leases);
        server_volume_announce(volume, backing->size); /* the state is saved before the loop runs */
    }
    return true;
}

bool shelf_add(struct shelf *shelf, size_t count, struct failure *failure)
{
    struct backing *backings[CONF_VOLUMES_MAX];
    size_t first = shelf->registry->volumes->count;

    for (size_t i = first; i < count; i++) {
        backings[i] = open_backing(shelf, &shelf->conf->volumes[i], NULL, failure);
        if (backings[i])
            continue;
        failure_prefix(failure, "volume %s", shelf->conf->volumes[i].name);
        while (i-- > first)
            backings[i]->close(backings[i]);
        return false;
    }
    for (size_t i = first; i < count; i++)
        add(shelf, backings[i], NULL);
    return true;
}

void shelf_refresh(struct shelf *shelf)
{
    struct server_volumes *volumes = shelf->registry->volumes;

    for (struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        at->store.backing->may_block = is_alone(shelf->conf);
        if (at->is_announced)
            store_measure(&at->store);
    }
    io_soon(shelf->registry->io, &shelf->review);
}

void shelf_close(struct shelf *shelf)
{
    struct server_volumes *volumes = shelf->registry->volumes;

    for (size_t i = 0; i < volumes->count; i++)
        volumes->all[i].store.backing->close(volumes->all[i].store.backing);
}
