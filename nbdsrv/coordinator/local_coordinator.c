#include "nbdsrv/coordinator/local_coordinator.h"

#define CURE "; undo that change, run `deferctl drain`, and then make it"

bool shelf_has(const struct shelf *shelf, const struct conf_volume *conf)
{
    return conf_authority_has(&shelf->authority.conf, conf);
}

static bool has_state(const struct shelf *shelf)
{
    return premises_have_cluster(shelf->authority.premises);
}

/* With nothing else to serve, the loop may wait for a quick call. */
static void tell_of_neighbours(struct backing *backing, const struct conf *conf)
{
    backing->may_block = conf->client_count == 0 && conf->volume_count == 1;
    backing->has_neighbours = conf->volume_count > 1;
}

/* Adding volumes. */

static struct server_volume *add(struct shelf *shelf, const struct conf_volume *conf,
                                 struct backing *backing, struct volume_info info)
{
    struct premises *premises = shelf->authority.premises;
    struct server_volume *volume = authority_add_volume(&shelf->authority, conf, backing);

    tell_of_neighbours(backing, premises->conf);
    volume->store.watcher = &shelf->follow_sizes;
    server_volume_identify(volume, info);
    if (!has_state(shelf))
        return volume;
    volume->guard = io_allocate(premises->io, sizeof *volume->guard);
    *volume->guard = (struct store_guard){
        .state = &shelf->authority.guard, .volume = volume, .driver = shelf->driver, .handle = -1};
    return volume;
}

static struct backing *start_backing(const struct shelf *shelf, const struct conf_volume *conf,
                                     uint64_t size, bool may_grow)
{
    struct io *io = shelf->authority.premises->io;

    return conf->backing_kind == BACKING_NBD
               ? backing_start_nbd(io, shelf->driver, conf, size, may_grow)
               : backing_file_create(io);
}

static void add_known(struct shelf *shelf, const struct conf_volume *conf,
                      const struct stored_volume *stored)
{
    const struct known_store *known = state_extension_find(&shelf->extension, conf->name);
    struct server_volume *volume =
        add(shelf, conf, start_backing(shelf, conf, stored->info.size, !stored->has_streams),
            stored->info);

    volume->is_withheld = true;
    text_copy(volume->backing, sizeof volume->backing, stored->backing);
    if (known && known->id == stored->info.id)
        volume->guard->record = known->record;
    volume->guard->has_moved = shelf->extension.state_inode != shelf->state_inode;
}

static struct volume_info new_info(const struct shelf *shelf, const struct conf_volume *conf)
{
    return (struct volume_info){
        .id = volume_id_make(conf->name, io_random(shelf->authority.premises->io))};
}

/* Takes what is known of a new volume's store. */
static void describe(struct shelf *shelf, struct server_volume *volume,
                     const struct store_facts *facts)
{
    const struct conf_volume *conf = volume->conf;
    struct io *io = shelf->authority.premises->io;

    volume->info.size = volume->wanted_size = facts->size;
    volume->format = facts->format;
    if (facts->format)
        diag(io, DIAG_WARNING, STORE_FORMAT_WARNING, conf->name, conf->backing, facts->format,
             facts->format);
    if (volume->guard) {
        volume->guard->mark = facts->mark;
        volume->guard->record.identity = facts->identity;
    } else if (facts->mark.volume_id) {
        diag(io, DIAG_WARNING,
             "%s is a volume of a cluster, whose clients may have newer data; drain it first",
             conf->backing);
    }
}

static struct server_volume *add_new(struct shelf *shelf, const struct conf_volume *conf,
                                     const struct new_store *store)
{
    struct server_volume *volume = add(shelf, conf, store->backing, new_info(shelf, conf));

    describe(shelf, volume, &store->facts);
    if (volume->guard)
        volume->guard->handle = store->handle;
    return volume;
}

/* A renamed volume, or a clone of one, has a mark of this cluster. Any other mark blocks it. */
static void allow_own_mark(const struct shelf *shelf, struct store_guard *guard)
{
    if (guard->mark.cluster_id == shelf->authority.registry.cluster_id)
        guard->record.former_mark = guard->mark.volume_id;
}

/* Only for a volume that was in the config at the start. */
static void dispute_empty_state(struct shelf *shelf, const struct store_guard *guard)
{
    const char *name = guard->volume->conf->name;

    if (shelf->was_empty && guard->mark.volume_id && volume_id_fits(guard->mark.volume_id, name))
        state_guard_dispute(&shelf->authority.guard, TRUST_FOREIGN_TO_STORE, name,
                            guard->mark.cluster_id, 0);
}

/* A store that is open is locked. Only for one that is not does its identity have to do, which a
 * file on another file system may happen to share. */
bool shelf_check_unused(const struct shelf *shelf, const struct conf_volume *conf,
                        const struct store_identity *identity, struct failure *failure)
{
    const struct server_volumes *volumes = &shelf->authority.volumes;

    for (const struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        if (!at->is_unopened && at->guard->handle < 0 &&
            identity_matches(&at->guard->record.identity, identity) &&
            !(at->conf->read_only && conf->read_only))
            return FAIL(failure, "%s is the backing store of volume %s", conf->backing,
                        at->conf->name);
    }
    return true;
}

static bool store_found(struct store_guard *guard, const struct store_facts *facts,
                        struct failure *failure)
{
    struct shelf *shelf = guard->user;
    struct server_volume *volume = guard->volume;

    if (!shelf_check_unused(shelf, volume->conf, &facts->identity, failure))
        return false;
    /* It is announced by the next save, and not by one that is in flight without it. */
    volume->is_unopened = volume->is_withheld = volume->is_saving = false;
    describe(shelf, volume, facts);
    allow_own_mark(shelf, guard);
    dispute_empty_state(shelf, guard);
    return true;
}

static void add_unopened(struct shelf *shelf, const struct conf_volume *conf, bool may_create)
{
    struct server_volume *volume =
        add(shelf, conf, start_backing(shelf, conf, 0, true), new_info(shelf, conf));

    volume->is_unopened = volume->is_withheld = true;
    volume->guard->may_create = may_create;
    volume->guard->found = store_found;
    volume->guard->user = shelf;
}

/* The state. */

static void extend(struct state_file *file, struct encoder *bytes)
{
    struct shelf *shelf = container_of(file, struct shelf, file);
    const struct premises *premises = shelf->authority.premises;
    const struct server_volumes *volumes = &shelf->authority.volumes;
    struct state_extension *extension = &shelf->extension;
    size_t count = 0;

    for (const struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        /* An entry would keep its store from being created at the next start. */
        if (at->is_unopened && at->guard->may_create)
            continue;
        extension->stores[count] =
            (struct known_store){.id = at->info.id, .record = at->guard->record};
        text_copy(extension->stores[count++].name, NAME_BYTES, at->conf->name);
    }
    for (size_t i = 0; i < premises->image_count; i++) {
        const struct conf_volume *conf = premises->images[i].volume;
        struct known_store *store = &extension->stores[count];

        if (!premises->images[i].is_known)
            continue;
        *store = (struct known_store){.id = premises->images[i].authority_id,
                                      .record.identity.type = STORE_CEPH};
        text_copy(store->name, NAME_BYTES, conf->name);
        text_copy(store->record.identity.serial, STORE_SERIAL_BYTES, conf->backing);
        count++;
    }
    extension->store_count = count;
    extension->trust = shelf->authority.guard.trust;
    /* Until each store has been seen, the next start must allow for the move too. */
    if (!extension->is_present || store_guards_have_served(volumes))
        extension->state_inode = shelf->state_inode;
    extension->is_present = true;
    state_extension_encode(extension, bytes);
}

static void follow_sizes(struct io_task *task)
{
    struct shelf *shelf = container_of(task, struct shelf, follow_sizes);
    struct server_volumes *volumes = &shelf->authority.volumes;

    for (struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        if (!at->store.is_held)
            at->wanted_size = at->store.backing->size;
        if (!has_state(shelf))
            server_volume_announce(at, at->wanted_size);
    }
    if (has_state(shelf))
        registry_save(&shelf->authority.registry);
}

static void review_guards(struct io_task *task)
{
    struct server_volumes *volumes =
        &container_of(task, struct shelf, review_guards)->authority.volumes;

    for (size_t i = 0; i < volumes->count && volumes->all[i].guard; i++)
        store_guard_review(volumes->all[i].guard);
}

static bool read_state(struct shelf *shelf, struct failure *failure)
{
    struct premises *premises = shelf->authority.premises;
    struct store_job job = {.action = STORE_INSPECT, .path = shelf->file.path};
    struct decoder blob, extension;

    if (!state_file_open(&shelf->file, premises->io, premises->self->state_dir, &blob, &extension,
                         failure))
        return false;
    if (!state_decode(&premises->state, blob) ||
        !state_extension_decode(&shelf->extension, extension))
        return FAIL(failure, "%s is malformed", shelf->file.path);
    job.handle = shelf->file.disk.handle;
    if (shelf->driver->call(shelf->driver, &job) < 0)
        return FAIL(failure, "%s", job.failure.text);
    shelf->state_inode = job.facts.identity.inode;
    if (shelf->file.disk.is_volatile)
        diag(premises->io, DIAG_WARNING, STATE_FILE_VOLATILE, shelf->file.path);
    return true;
}

bool shelf_lock(struct shelf *shelf, struct premises *premises, struct store_driver *driver,
                struct failure *failure)
{
    struct conf_authority conf = conf_server_authority(premises->self);

    shelf->driver = driver;
    shelf->follow_sizes.run = follow_sizes;
    shelf->review_guards.run = review_guards;
    shelf->file.extend = extend;
    shelf->file.hang_ms = premises->conf->lease_ms;
    shelf->extension.stores =
        io_reserve(premises->io, CONF_VOLUMES_MAX * sizeof(struct known_store));
    authority_init(&shelf->authority, premises, &conf, &shelf->file.home);
    shelf->authority.guard.watcher = &shelf->review_guards;
    premises->own_registry = has_state(shelf) ? &shelf->authority.registry : NULL;
    return !has_state(shelf) || read_state(shelf, failure);
}

/* Opening. */

static bool check_dirty(const struct shelf *shelf, const struct stored_volume *stored,
                        struct failure *failure)
{
    const char *name = stored->info.name;
    const struct conf_volume *conf = conf_find_volume(shelf->authority.premises->conf, name);

    if (!conf)
        return FAIL(failure, "volume %s may have dirty data, but is not in the config" CURE, name);
    if (!shelf_has(shelf, conf))
        return FAIL(failure,
                    "volume %s may have dirty data, but has another `server` or `backing` now" CURE,
                    name);
    return !conf->read_only ||
           FAIL(failure, "volume %s: it may have dirty data, but is `read_only` now" CURE, name);
}

/* Whether the volume goes on as the state has it, with the same id. */
static bool continues(const struct stored_volume *stored, const struct conf_volume *conf)
{
    return stored && conf &&
           (stored->has_streams || strcmp(stored->backing, conf->backing_as_written) == 0);
}

static bool open_at_start(struct shelf *shelf, const struct conf_volume *conf,
                          struct failure *failure)
{
    struct premises *premises = shelf->authority.premises;
    const struct stored_volume *stored = state_find_volume(&premises->state, conf->name);
    bool may_create = !stored && !state_extension_find(&shelf->extension, conf->name);
    const struct new_store *store;

    if (continues(stored, conf)) {
        add_known(shelf, conf, stored);
        return true;
    }
    if (conf_count_volumes_at(premises->conf, premises->self) > 1) {
        add_unopened(shelf, conf, may_create);
        return true;
    }
    store = new_store_open(premises->io, shelf->driver, conf, may_create, failure);
    /* The state is saved before the loop runs. */
    if (store)
        server_volume_announce(add_new(shelf, conf, store), store->facts.size);
    return store != NULL;
}

static void recall_image(const struct shelf *shelf, const struct conf_volume *conf,
                         struct known_image *image)
{
    const struct known_store *known = state_extension_find(&shelf->extension, conf->name);

    image->is_known = known || state_find_volume(&shelf->authority.premises->state, conf->name);
    if (known && known->record.identity.type == STORE_CEPH &&
        strncmp(known->record.identity.serial, conf->backing, STORE_SERIAL_BYTES - 1) == 0)
        image->authority_id = known->id;
}

static void start_guards(struct shelf *shelf)
{
    struct authority *authority = &shelf->authority;

    for (size_t i = 0; i < authority->volumes.count && has_state(shelf); i++) {
        struct store_guard *guard = authority->volumes.all[i].guard;

        allow_own_mark(shelf, guard);
        store_guard_start(guard);
        dispute_empty_state(shelf, guard);
    }
}

bool shelf_open(struct shelf *shelf, struct failure *failure)
{
    struct authority *authority = &shelf->authority;
    struct premises *premises = authority->premises;
    const struct stored_state *state = &premises->state;
    const struct conf *conf = premises->conf;
    struct trust trust = shelf->extension.trust;

    for (size_t i = 0; i < state->volume_count; i++) {
        if (state->volumes[i].has_streams && !check_dirty(shelf, &state->volumes[i], failure))
            return false;
    }
    EACH_VOLUME (at, conf) {
        if (at->backing_kind == BACKING_RBD) {
            recall_image(shelf, at, premises_image(premises, at));
        } else if (shelf_has(shelf, at) && !open_at_start(shelf, at, failure)) {
            failure_prefix(failure, "volume %s", at->name);
            return false;
        }
    }
    if (!authority_take_up(authority, io_now_ms(premises->io), failure))
        return false;
    if (!shelf->extension.is_present && (!has_state(shelf) || state_has_had_streams(state)))
        trust.level = TRUST_CONFIRMED;
    state_guard_begin(&authority->guard, trust, has_state(shelf));
    shelf->was_empty = state->cluster_id == 0;
    start_guards(shelf);
    return true;
}

bool shelf_serve(struct shelf *shelf, struct failure *failure)
{
    if (has_state(shelf)) {
        struct encoder blob = state_encode(&shelf->authority.registry);

        if (!state_file_save_now(&shelf->file, &blob, failure))
            return false;
    }
    authority_set_mandate(&shelf->authority, IO_NEVER);
    return true;
}

/* Later. */

void shelf_add(struct shelf *shelf, const struct conf_volume *conf, const struct new_store *store)
{
    struct store_guard *guard = add_new(shelf, conf, store)->guard;

    allow_own_mark(shelf, guard);
    store_guard_start(guard);
}

void shelf_refresh(struct shelf *shelf)
{
    const struct premises *premises = shelf->authority.premises;
    struct server_volumes *volumes = &shelf->authority.volumes;

    for (struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        struct backing *backing = at->store.backing;

        tell_of_neighbours(backing, premises->conf);
        if (at->conf->backing_kind == BACKING_NBD && at->is_announced)
            store_measure(&at->store);
        else if (at->conf->backing_kind == BACKING_FILE && !at->guard)
            backing->measure(backing);
        else if (at->conf->backing_kind == BACKING_FILE && !at->store.is_held)
            backing_file_grow(backing, at->guard->seen_size);
    }
    io_soon(premises->io, &shelf->follow_sizes);
}

void shelf_report(const struct shelf *shelf, struct node_status *status)
{
    struct health health = {0};

    authority_report(&shelf->authority, status);
    if (!has_state(shelf))
        return;
    state_file_check_health(&shelf->file, &health);
    status_add_health(status, HEALTH_OF_STATE, shelf->authority.guard.place, &health);
    if (shelf->file.disk.is_volatile)
        status_add_warning(status, STATE_FILE_VOLATILE, shelf->file.path);
}

void shelf_close(struct shelf *shelf)
{
    struct server_volumes *volumes = &shelf->authority.volumes;

    for (size_t i = 0; i < volumes->count; i++)
        volumes->all[i].store.backing->close(volumes->all[i].store.backing);
}
