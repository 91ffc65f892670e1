#include "nbdsrv/coordinator/local_coordinator.h"

#include "nbdsrv/coordinator/changes/map_file.h"

#define CURE "; undo that change, run `deferctl drain`, and then make it"

bool local_coordinator_has(const struct local_coordinator *local, const struct conf_volume *conf)
{
    return conf_coordinator_has(&local->coordinator.conf, conf);
}

static bool has_state(const struct local_coordinator *local)
{
    return server_context_has_cluster(local->coordinator.context);
}

/* If there is nothing else to serve, a quick call may block the event loop. */
static void set_blocking_rules(struct backing *backing, const struct conf *conf)
{
    backing->may_block = conf->client_count == 0 && conf->volume_count == 1;
    backing->has_other_volumes = conf->volume_count > 1;
}

/* Adding volumes. */

static struct server_volume *add(struct local_coordinator *local, const struct conf_volume *conf,
                                 struct backing *backing, struct volume_info info,
                                 uint64_t map_term)
{
    struct server_context *context = local->coordinator.context;
    struct server_volume *volume = coordinator_add_volume(&local->coordinator, conf, backing);

    set_blocking_rules(backing, context->conf);
    volume->store.watcher = &local->follow_sizes;
    server_volume_identify(volume, info);
    if (!has_state(local))
        return volume;
    volume->verifier = io_allocate(context->io, sizeof *volume->verifier);
    *volume->verifier = (struct store_verifier){.state = &local->coordinator.verifier,
                                                .volume = volume,
                                                .driver = local->driver,
                                                .handle = -1,
                                                .map_term = map_term};
    volume->map_file = io_allocate(context->io, sizeof *volume->map_file);
    map_file_init(volume->map_file, &local->coordinator.table, local->driver,
                  context->self->state_dir, conf->name, marks_file_bytes(&volume->changes.marks),
                  map_term);
    change_map_set_storage(&volume->changes, &volume->map_file->storage);
    return volume;
}

static struct backing *start_backing(const struct local_coordinator *local,
                                     const struct conf_volume *conf, uint64_t size, bool may_grow)
{
    struct io *io = local->coordinator.context->io;

    return conf->backing_kind == BACKING_NBD
               ? backing_start_nbd(io, local->driver, conf, size, may_grow)
               : backing_file_create(io);
}

static void add_known(struct local_coordinator *local, const struct conf_volume *conf,
                      const struct stored_volume *stored)
{
    const struct known_store *known = state_extension_find(&local->extension, conf->name);
    bool is_known = known && known->id == stored->info.id;
    struct server_volume *volume =
        add(local, conf, start_backing(local, conf, stored->info.size, !stored->has_streams),
            stored->info, is_known ? known->map_term : 0);

    volume->is_withheld = true;
    text_copy(volume->backing, sizeof volume->backing, stored->backing);
    if (is_known)
        volume->verifier->record = known->record;
    volume->verifier->has_moved = local->extension.state_inode != local->state_inode;
}

static struct volume_info new_info(const struct local_coordinator *local,
                                   const struct conf_volume *conf)
{
    return (struct volume_info){
        .id = volume_id_make(conf->name, io_random(local->coordinator.context->io))};
}

/* Records the facts about a new volume's store. */
static void describe(struct local_coordinator *local, struct server_volume *volume,
                     const struct store_facts *facts)
{
    const struct conf_volume *conf = volume->conf;
    struct io *io = local->coordinator.context->io;

    volume->info.size = volume->wanted_size = facts->size;
    volume->format = facts->format;
    if (facts->format)
        diag(io, DIAG_WARNING, STORE_FORMAT_WARNING, conf->name, conf->backing, facts->format,
             facts->format);
    if (volume->verifier) {
        volume->verifier->mark = facts->mark;
        volume->verifier->record.identity = facts->identity;
    } else if (facts->mark.volume_id) {
        diag(io, DIAG_WARNING,
             "%s is a volume of a cluster, whose clients may have newer data; drain it first",
             conf->backing);
    }
}

static struct server_volume *add_new(struct local_coordinator *local,
                                     const struct conf_volume *conf, const struct new_store *store)
{
    struct server_volume *volume = add(local, conf, store->backing, new_info(local, conf), 0);

    describe(local, volume, &store->facts);
    if (volume->verifier)
        volume->verifier->handle = store->handle;
    return volume;
}

/* A renamed or cloned volume has a mark of this cluster. Any other mark blocks the volume. */
static void allow_own_mark(const struct local_coordinator *local, struct store_verifier *verifier)
{
    if (verifier->mark.cluster_id == local->coordinator.table.cluster_id)
        verifier->record.former_mark = verifier->mark.volume_id;
}

/* Call this only for a volume that was in the config at startup. */
static void dispute_empty_state(struct local_coordinator *local,
                                const struct store_verifier *verifier)
{
    const char *name = verifier->volume->conf->name;

    if (local->was_empty && verifier->mark.volume_id &&
        volume_id_fits(verifier->mark.volume_id, name))
        state_verifier_dispute(&local->coordinator.verifier, TRUST_FOREIGN_TO_STORE, name,
                               verifier->mark.cluster_id, 0);
}

/* An open store is protected by its lock. Identities are compared only for stores that are not
 * open, because a file on another file system may happen to have the same identity. */
bool local_coordinator_check_unused(const struct local_coordinator *local,
                                    const struct conf_volume *conf,
                                    const struct store_identity *identity, struct failure *failure)
{
    const struct server_volumes *volumes = &local->coordinator.volumes;

    for (const struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        if (!at->is_unopened && at->verifier->handle < 0 &&
            identity_matches(&at->verifier->record.identity, identity) &&
            !(at->conf->read_only && conf->read_only))
            return FAIL(failure, "%s is the backing store of volume %s", conf->backing,
                        at->conf->name);
    }
    return true;
}

static bool store_found(struct store_verifier *verifier, const struct store_facts *facts,
                        struct failure *failure)
{
    struct local_coordinator *local = verifier->user;
    struct server_volume *volume = verifier->volume;

    if (!local_coordinator_check_unused(local, volume->conf, &facts->identity, failure))
        return false;
    /* The next save announces the volume. A save in flight does not include it. */
    volume->is_unopened = volume->is_withheld = volume->is_saving = false;
    describe(local, volume, facts);
    allow_own_mark(local, verifier);
    dispute_empty_state(local, verifier);
    return true;
}

static void add_unopened(struct local_coordinator *local, const struct conf_volume *conf,
                         bool may_create)
{
    struct server_volume *volume =
        add(local, conf, start_backing(local, conf, 0, true), new_info(local, conf), 0);

    volume->is_unopened = volume->is_withheld = true;
    volume->verifier->may_create = may_create;
    volume->verifier->found = store_found;
    volume->verifier->user = local;
}

/* The state. */

static void extend(struct state_file *file, struct encoder *bytes)
{
    struct local_coordinator *local = container_of(file, struct local_coordinator, file);
    const struct server_context *context = local->coordinator.context;
    const struct server_volumes *volumes = &local->coordinator.volumes;
    struct state_extension *extension = &local->extension;
    size_t count = 0;

    for (const struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        /* An entry would keep the volume's store from being created at the next start. */
        if (at->is_unopened && at->verifier->may_create)
            continue;
        extension->stores[count] = (struct known_store){
            .id = at->info.id, .record = at->verifier->record, .map_term = at->map_file->term};
        text_copy(extension->stores[count++].name, NAME_BYTES, at->conf->name);
    }
    for (size_t i = 0; i < context->image_count; i++) {
        const struct conf_volume *conf = context->images[i].volume;
        struct known_store *store = &extension->stores[count];

        if (!context->images[i].is_known)
            continue;
        *store = (struct known_store){.id = context->images[i].coordinator_id,
                                      .record.identity.type = STORE_CEPH};
        text_copy(store->name, NAME_BYTES, conf->name);
        text_copy(store->record.identity.serial, STORE_SERIAL_BYTES, conf->backing);
        count++;
    }
    extension->store_count = count;
    extension->trust = local->coordinator.verifier.trust;
    /* Keep the old inode until every store has been served, so that the next start also sees that
     * the state has moved. */
    if (!extension->is_present || store_verifiers_have_served(volumes))
        extension->state_inode = local->state_inode;
    extension->is_present = true;
    state_extension_encode(extension, bytes);
}

static void follow_sizes(struct io_task *task)
{
    struct local_coordinator *local = container_of(task, struct local_coordinator, follow_sizes);
    struct server_volumes *volumes = &local->coordinator.volumes;

    for (struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        if (!at->store.is_held)
            at->wanted_size = at->store.backing->size;
        if (!has_state(local))
            server_volume_announce(at, at->wanted_size);
    }
    if (has_state(local))
        stream_table_save(&local->coordinator.table);
}

static void review_verifiers(struct io_task *task)
{
    struct server_volumes *volumes =
        &container_of(task, struct local_coordinator, review_verifiers)->coordinator.volumes;

    for (size_t i = 0; i < volumes->count && volumes->all[i].verifier; i++) {
        store_verifier_review(volumes->all[i].verifier);
        io_soon(volumes->all[i].store.io, volumes->all[i].map_file->storage.watcher);
    }
}

static bool read_state(struct local_coordinator *local, struct failure *failure)
{
    struct server_context *context = local->coordinator.context;
    struct store_job job = {.action = STORE_INSPECT, .path = local->file.path};
    struct decoder blob, extension;

    if (!state_file_open(&local->file, context->io, context->self->state_dir, &blob, &extension,
                         failure))
        return false;
    if (!state_decode(&context->state, blob) ||
        !state_extension_decode(&local->extension, extension))
        return FAIL(failure, "%s is malformed", local->file.path);
    job.handle = local->file.disk.handle;
    if (local->driver->call(local->driver, &job) < 0)
        return FAIL(failure, "%s", job.failure.text);
    local->state_inode = job.facts.identity.inode;
    if (local->file.disk.is_volatile)
        diag(context->io, DIAG_WARNING, STATE_FILE_VOLATILE, local->file.path);
    return true;
}

bool local_coordinator_lock(struct local_coordinator *local, struct server_context *context,
                            struct store_driver *driver, struct failure *failure)
{
    struct conf_coordinator conf = conf_server_coordinator(context->self);

    local->driver = driver;
    local->follow_sizes.run = follow_sizes;
    local->review_verifiers.run = review_verifiers;
    local->file.extend = extend;
    local->file.hang_ms = context->conf->lease_ms;
    local->extension.stores =
        io_reserve(context->io, CONF_VOLUMES_MAX * sizeof(struct known_store));
    coordinator_init(&local->coordinator, context, &conf, &local->file.backend);
    local->coordinator.verifier.watcher = &local->review_verifiers;
    context->own_table = has_state(local) ? &local->coordinator.table : NULL;
    return !has_state(local) || read_state(local, failure);
}

/* Opening. */

static bool check_dirty(const struct local_coordinator *local, const struct stored_volume *stored,
                        struct failure *failure)
{
    const char *name = stored->info.name;
    const struct conf_volume *conf = conf_find_volume(local->coordinator.context->conf, name);

    if (!conf)
        return FAIL(failure, "volume %s may have dirty data, but is not in the config" CURE, name);
    if (!local_coordinator_has(local, conf))
        return FAIL(failure,
                    "volume %s may have dirty data, but has another `server` or `backing` now" CURE,
                    name);
    return !conf->read_only ||
           FAIL(failure, "volume %s: it may have dirty data, but is `read_only` now" CURE, name);
}

/* Whether the volume continues from the stored state, with the same id. */
static bool continues(const struct stored_volume *stored, const struct conf_volume *conf)
{
    return stored && conf &&
           (stored->has_streams || strcmp(stored->backing, conf->backing_as_written) == 0);
}

static bool open_at_start(struct local_coordinator *local, const struct conf_volume *conf,
                          struct failure *failure)
{
    struct server_context *context = local->coordinator.context;
    const struct stored_volume *stored = state_find_volume(&context->state, conf->name);
    bool may_create = !stored && !state_extension_find(&local->extension, conf->name);
    const struct new_store *store;

    if (continues(stored, conf)) {
        add_known(local, conf, stored);
        return true;
    }
    if (conf_count_volumes_at(context->conf, context->self) > 1) {
        add_unopened(local, conf, may_create);
        return true;
    }
    store = new_store_open(context->io, local->driver, conf, may_create, failure);
    /* The state is saved before the loop runs. */
    if (store)
        server_volume_announce(add_new(local, conf, store), store->facts.size);
    return store != NULL;
}

static void load_known_image(const struct local_coordinator *local, const struct conf_volume *conf,
                             struct known_image *image)
{
    const struct known_store *known = state_extension_find(&local->extension, conf->name);

    image->is_known = known || state_find_volume(&local->coordinator.context->state, conf->name);
    if (known && known->record.identity.type == STORE_CEPH &&
        strncmp(known->record.identity.serial, conf->backing, STORE_SERIAL_BYTES - 1) == 0)
        image->coordinator_id = known->id;
}

static void start_verifiers(struct local_coordinator *local)
{
    struct coordinator *coordinator = &local->coordinator;

    for (size_t i = 0; i < coordinator->volumes.count && has_state(local); i++) {
        struct store_verifier *verifier = coordinator->volumes.all[i].verifier;

        allow_own_mark(local, verifier);
        store_verifier_start(verifier);
        dispute_empty_state(local, verifier);
    }
}

bool local_coordinator_open(struct local_coordinator *local, struct failure *failure)
{
    struct coordinator *coordinator = &local->coordinator;
    struct server_context *context = coordinator->context;
    const struct stored_state *state = &context->state;
    const struct conf *conf = context->conf;
    struct trust trust = local->extension.trust;

    for (size_t i = 0; i < state->volume_count; i++) {
        if (state->volumes[i].has_streams && !check_dirty(local, &state->volumes[i], failure))
            return false;
    }
    EACH_VOLUME (at, conf) {
        if (at->backing_kind == BACKING_RBD) {
            load_known_image(local, at, server_context_image(context, at));
        } else if (local_coordinator_has(local, at) && !open_at_start(local, at, failure)) {
            failure_prefix(failure, "volume %s", at->name);
            return false;
        }
    }
    if (!coordinator_load_state(coordinator, io_now_ms(context->io), failure))
        return false;
    if (!local->extension.is_present && (!has_state(local) || state_has_had_streams(state)))
        trust.level = TRUST_CONFIRMED;
    state_verifier_begin(&coordinator->verifier, trust, has_state(local));
    local->was_empty = state->cluster_id == 0;
    start_verifiers(local);
    return true;
}

bool local_coordinator_serve(struct local_coordinator *local, struct failure *failure)
{
    if (has_state(local)) {
        struct encoder blob = state_encode(&local->coordinator.table);

        if (!state_file_save_now(&local->file, &blob, failure))
            return false;
    }
    coordinator_set_leader_lease(&local->coordinator, IO_NEVER);
    return true;
}

/* After startup. */

void local_coordinator_add(struct local_coordinator *local, const struct conf_volume *conf,
                           const struct new_store *store)
{
    struct store_verifier *verifier = add_new(local, conf, store)->verifier;

    allow_own_mark(local, verifier);
    store_verifier_start(verifier);
}

void local_coordinator_refresh(struct local_coordinator *local)
{
    const struct server_context *context = local->coordinator.context;
    struct server_volumes *volumes = &local->coordinator.volumes;

    for (struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        struct backing *backing = at->store.backing;

        set_blocking_rules(backing, context->conf);
        if (at->conf->backing_kind == BACKING_NBD && at->is_announced)
            store_measure(&at->store);
        else if (at->conf->backing_kind == BACKING_FILE && !at->verifier)
            backing->measure(backing);
        else if (at->conf->backing_kind == BACKING_FILE && !at->store.is_held)
            backing_file_grow(backing, at->verifier->seen_size);
    }
    io_soon(context->io, &local->follow_sizes);
}

void local_coordinator_report(const struct local_coordinator *local, struct node_status *status)
{
    struct health health = {0};

    coordinator_report(&local->coordinator, status);
    if (!has_state(local))
        return;
    state_file_check_health(&local->file, &health);
    status_add_health(status, HEALTH_OF_STATE, local->coordinator.verifier.place, &health);
    if (local->file.disk.is_volatile)
        status_add_warning(status, STATE_FILE_VOLATILE, local->file.path);
}

bool local_coordinator_park(struct local_coordinator *local)
{
    struct server_volumes *volumes = &local->coordinator.volumes;
    bool is_parked = true;

    for (size_t i = 0; i < volumes->count && has_state(local); i++)
        is_parked &= store_verifier_park(volumes->all[i].verifier);
    return is_parked;
}

void local_coordinator_close(struct local_coordinator *local)
{
    struct server_volumes *volumes = &local->coordinator.volumes;

    for (size_t i = 0; i < volumes->count; i++)
        volumes->all[i].store.backing->close(volumes->all[i].store.backing);
}
