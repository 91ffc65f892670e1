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

static struct backing *backing_open_file(struct io *io, const struct conf_volume *volume,
                                         bool may_create, struct failure *failure)
{
    unsigned flags = (volume->read_only ? IO_OPEN_READ_ONLY : 0) |
                     (may_create && volume->size ? IO_OPEN_CREATE : 0);
    struct backing *backing;
    struct io_disk disk;

    if (!io_open(io, volume->backing, flags, volume->size, &disk, failure))
        return NULL;
    backing = backing_file_create(io);
    backing_file_use(backing, &disk);
    return backing;
}

static struct backing *open_backing(struct shelf *shelf, const struct conf_volume *conf,
                                    const struct stored_volume *stored, struct failure *failure)
{
    struct io *io = shelf->authority.premises->io;
    bool is_dirty = stored && stored->has_streams;
    struct backing *backing;

    if (is_dirty && !check_identity(stored, conf, stored->info.size, failure))
        return NULL;
    backing = conf->backing_kind == BACKING_NBD ? backing_open_nbd(io, conf, failure)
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

static bool is_own(const struct shelf *shelf, const struct conf_volume *conf)
{
    const struct authority *authority = &shelf->authority;

    return conf_authority_index(authority->premises->conf, conf) == authority->conf.index;
}

static struct server_volume *add(struct shelf *shelf, const struct conf_volume *conf,
                                 struct backing *backing, const struct stored_volume *stored)
{
    struct premises *premises = shelf->authority.premises;
    struct server_volume *volume = authority_add_volume(&shelf->authority, conf, backing);

    backing->may_block = is_alone(premises->conf);
    volume->store.watcher = &shelf->review;
    server_volume_identify(
        volume,
        stored && strcmp(stored->backing, conf->backing_as_written) == 0
            ? stored->info
            : (struct volume_info){.id = volume_id_make(conf->name, io_random(premises->io))});
    return volume;
}

static void review(struct io_task *task)
{
    struct authority *authority = &container_of(task, struct shelf, review)->authority;
    bool has_state = premises_have_cluster(authority->premises);

    for (size_t i = 0; i < authority->volumes.count; i++) {
        struct server_volume *volume = &authority->volumes.all[i];

        volume->wanted_size = volume->store.backing->size;
        if (!has_state)
            server_volume_announce(volume, volume->wanted_size);
    }
    if (has_state)
        registry_save_volumes(&authority->registry);
}

bool shelf_lock(struct shelf *shelf, struct premises *premises, struct failure *failure)
{
    struct conf_authority conf =
        conf_authority_from(premises->conf, conf_node_index(premises->conf, premises->self));
    struct decoder blob;

    shelf->review.run = review;
    authority_init(&shelf->authority, premises, &conf, &shelf->file.home);
    return !premises_have_cluster(premises) ||
           (state_file_open(&shelf->file, premises->io, premises->self->state_dir, &blob,
                            failure) &&
            (state_decode(&premises->state, blob) ||
             FAIL(failure, "%s is malformed", shelf->file.path)));
}

bool shelf_open(struct shelf *shelf, struct failure *failure)
{
    static const char cure[] = "; undo that change, run `deferctl drain`, and then make it";
    struct premises *premises = shelf->authority.premises;
    const struct stored_state *state = &premises->state;
    const struct conf *conf = premises->conf;

    for (size_t i = 0; i < state->volume_count; i++) {
        const char *name = state->volumes[i].info.name;
        const struct conf_volume *volume = conf_find_volume(conf, name);

        if (state->volumes[i].has_streams && !volume)
            return FAIL(failure, "volume %s may have dirty data, but is not in the config%s", name,
                        cure);
        if (state->volumes[i].has_streams && !is_own(shelf, volume))
            return FAIL(
                failure,
                "volume %s may have dirty data, but has another `server` or `backing` now%s", name,
                cure);
    }
    for (size_t i = 0; i < conf->volume_count; i++) {
        const struct stored_volume *stored = state_find_volume(state, conf->volumes[i].name);
        struct failure cause;
        struct backing *backing;

        if (!is_own(shelf, &conf->volumes[i]))
            continue;
        backing = open_backing(shelf, &conf->volumes[i], stored, &cause);
        if (!backing)
            return FAIL(failure, "volume %s: %s%s", conf->volumes[i].name, cause.text,
                        strstr(cause.text, "dirty data") ? cure : "");
        /* The state is saved before the loop runs. */
        server_volume_announce(add(shelf, &conf->volumes[i], backing, stored), backing->size);
    }
    return authority_take_up(&shelf->authority, io_now_ms(premises->io), failure);
}

bool shelf_serve(struct shelf *shelf, struct failure *failure)
{
    if (premises_have_cluster(shelf->authority.premises)) {
        struct encoder blob = state_encode(&shelf->authority.registry);

        if (!state_file_save_now(&shelf->file, &blob, failure))
            return false;
    }
    authority_set_mandate(&shelf->authority, IO_NEVER);
    return true;
}

bool shelf_add(struct shelf *shelf, size_t count, struct failure *failure)
{
    const struct conf *conf = shelf->authority.premises->conf;
    struct backing *backings[CONF_VOLUMES_MAX] = {NULL};
    bool is_open = true;

    for (size_t i = conf->volume_count; is_open && i < count; i++) {
        if (!is_own(shelf, &conf->volumes[i]))
            continue;
        backings[i] = open_backing(shelf, &conf->volumes[i], NULL, failure);
        is_open = backings[i] != NULL;
        if (!is_open)
            failure_prefix(failure, "volume %s", conf->volumes[i].name);
    }
    for (size_t i = conf->volume_count; i < count; i++) {
        if (backings[i] && is_open)
            add(shelf, &conf->volumes[i], backings[i], NULL);
        else if (backings[i])
            backings[i]->close(backings[i]);
    }
    return is_open;
}

void shelf_refresh(struct shelf *shelf)
{
    const struct premises *premises = shelf->authority.premises;
    struct server_volumes *volumes = &shelf->authority.volumes;

    for (struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        at->store.backing->may_block = is_alone(premises->conf);
        if (at->is_announced)
            store_measure(&at->store);
    }
    io_soon(premises->io, &shelf->review);
}

void shelf_close(struct shelf *shelf)
{
    struct server_volumes *volumes = &shelf->authority.volumes;

    for (size_t i = 0; i < volumes->count; i++)
        volumes->all[i].store.backing->close(volumes->all[i].store.backing);
}
