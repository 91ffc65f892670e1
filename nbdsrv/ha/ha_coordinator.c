#include "nbdsrv/ha/ha_coordinator.h"

#include "base/units.h"
#include "conf/backing.h"
#include "nbdsrv/ha/map_object.h"
#include "nbdsrv/store/backing_rbd.h"

#include <errno.h>
#include <inttypes.h>

enum {
    START_MS = 10000
};

struct ha_coordinator {
    struct coordinator coordinator;
    struct election election;
    struct rbd_backing rbd;
    struct map_object map_object;
    struct server_volume *volume;
    struct known_image *known;
    struct io_task remember;
    uint64_t vital_until_ms;
    struct failure absence; /* why it is not serving; set by explain_absence() */
};

static struct ha_coordinator *ha_of(struct election *election)
{
    return container_of(election, struct ha_coordinator, election);
}

/* Loading the state. */

/* Returns another server that has a replica of the stream, or NULL. That replica is in that
 * server's log, and no other server can ask for it. */
static const char *find_other_server(const struct server_context *context,
                                     const struct replica_set *replica_set)
{
    for (size_t i = 0; i < context->conf->server_count; i++) {
        const struct conf_node *server = &context->conf->servers[i];

        if (server != context->self && (slot_is(&replica_set->primary, server->name) ||
                                        slot_is(&replica_set->keeper, server->name)))
            return server->name;
    }
    return NULL;
}

static bool check_dirty(const struct ha_coordinator *ha, const struct stored_volume *stored,
                        struct failure *failure)
{
    const struct server_context *context = ha->coordinator.context;
    const struct conf_volume *conf = ha->volume->conf;

    if (strcmp(stored->info.name, conf->name) != 0 || !server_context_has_cluster(context))
        return FAIL(failure, "%s may have dirty data as volume \"%s\" of a cluster", conf->backing,
                    stored->info.name);
    if (conf->read_only)
        return FAIL(failure, "it may have dirty data, but is `read_only` now");
    if (ha->election.size < stored->info.size)
        return FAIL(failure,
                    "it may have dirty data for an image of %" PRIu64 " bytes, but %s has %" PRIu64,
                    stored->info.size, conf->backing, ha->election.size);
    for (size_t i = 0; i < context->state.replica_set_count; i++) {
        const char *server = find_other_server(context, &context->state.replica_sets[i]);

        if (server)
            return FAIL(failure, "server %s keeps dirty data of it, and so has to serve it",
                        server);
    }
    return true;
}

/* A record that has never had a stream may be a new one, beside an image that was replaced. */
static void begin_state_verifier(struct ha_coordinator *ha, const struct stored_state *state)
{
    const struct conf_volume *conf = ha->volume->conf;
    uint64_t known_id = ha->known->coordinator_id;
    struct trust trust = {.level = TRUST_UNCONFIRMED};

    if (conf->read_only || state_has_had_streams(state) ||
        !server_context_has_cluster(ha->coordinator.context)) {
        trust.level = TRUST_CONFIRMED;
    } else if (known_id && known_id != state->cluster_id) {
        trust = (struct trust){.level = TRUST_NEW_IMAGE, .other_id = known_id};
        text_copy(trust.reporter, NAME_BYTES, conf->name);
    }
    state_verifier_begin(&ha->coordinator.verifier, trust, trust.level != TRUST_CONFIRMED);
}

static void remember(struct io_task *task)
{
    struct ha_coordinator *ha = container_of(task, struct ha_coordinator, remember);
    struct stream_table *table = ha->coordinator.context->own_table;
    struct known_image now = *ha->known;

    now.is_known |= ha->election.has_opened;
    if (members_may_serve(&ha->coordinator.members) && !ha->volume->conf->read_only)
        now.coordinator_id = ha->coordinator.table.cluster_id;
    if (table &&
        (now.is_known != ha->known->is_known || now.coordinator_id != ha->known->coordinator_id))
        stream_table_save(table);
    *ha->known = now;
}

static bool won(struct election *election, struct decoder blob, uint64_t old_lease_end_ms,
                struct failure *failure)
{
    struct ha_coordinator *ha = ha_of(election);
    struct server_context *context = ha->coordinator.context;
    struct stored_state *state = &context->state;
    const struct conf_volume *conf = ha->volume->conf;
    /* With no record, two servers of a read-only volume must come to the same ids. */
    uint64_t seed = conf->read_only ? election->image_id : io_random(context->io);
    struct map_origin origin = map_object_origin(&ha->map_object);
    const struct stored_volume *stored;
    struct volume_info info;
    struct failure cause;

    if (!state_decode(state, blob) || state->volume_count > 1)
        return FAIL(failure, "its record in Ceph is malformed");
    if (state->volume_count && state->volumes->has_streams &&
        !check_dirty(ha, state->volumes, &cause))
        return FAIL(failure, "%s; undo that change, run `deferctl drain`, and then make it",
                    cause.text);
    if (!state->cluster_id)
        state->cluster_id = state->last_id = coordinator_id_make(seed);
    stored = state_find_volume(state, conf->name);
    ha->rbd.backing.size = election->size;
    info = stored ? stored->info : (struct volume_info){.id = volume_id_make(conf->name, seed)};
    info.size = election->size;
    server_volume_identify(ha->volume, info);
    if (!coordinator_load_state(&ha->coordinator, old_lease_end_ms, failure))
        return false;
    begin_state_verifier(ha, state);
    rbd_backing_attach(&ha->rbd);
    change_map_open(&ha->volume->changes, &origin);
    stream_table_save(&ha->coordinator.table);
    return true;
}

/* Losing leadership. */

static void deposed(struct election *election)
{
    struct ha_coordinator *ha = ha_of(election);

    coordinator_depose(&ha->coordinator);
    change_map_close(&ha->volume->changes);
    rbd_backing_detach(&ha->rbd);
}

static bool is_idle(struct election *election)
{
    struct ha_coordinator *ha = ha_of(election);

    return rbd_backing_is_idle(&ha->rbd) && store_is_idle(&ha->volume->store);
}

static void fenced(struct rbd_backing *rbd, int result)
{
    election_step_down(&container_of(rbd, struct ha_coordinator, rbd)->election,
                       result == -EROFS ? "this server has lost the image's lock"
                                        : "Ceph has blocklisted this server");
}

bool ha_coordinator_release(struct ha_coordinator *ha)
{
    return election_resign(&ha->election);
}

/* Status. */

static void describe_stall(const struct ha_coordinator *ha, uint64_t wait_ms,
                           struct failure *advice)
{
    failure_set(advice, "Ceph has not answered %s for %s; see `ceph status`",
                ha->coordinator.context->self->name, duration_text(round_down(wait_ms, 100)).text);
}

static enum volume_state explain_absence(struct ha_coordinator *ha)
{
    const struct election *election = &ha->election;
    const char *self = ha->coordinator.context->self->name;

    if (election->trouble.text[0] && (election->is_stuck || election->phase == ELECTION_CLOSED)) {
        ha->absence = election->trouble;
        return election->is_stuck ? VOLUME_BLOCKED : VOLUME_RECOVERING;
    }
    if (election_wait_ms(election) >= election->lease_ms / 2) {
        describe_stall(ha, election_wait_ms(election), &ha->absence);
        return VOLUME_RECOVERING;
    }
    if (election->other_leader[0]) {
        failure_set(&ha->absence, "%s stands by, and %s serves the volume", self,
                    election->other_leader);
        return VOLUME_OK;
    }
    failure_set(&ha->absence, "%s waits for the lock of %s", self, ha->volume->conf->backing);
    return VOLUME_RECOVERING;
}

void ha_coordinator_take_link(struct ha_coordinator *ha, struct link *link,
                              const struct hello *hello)
{
    explain_absence(ha);
    coordinator_take_link(&ha->coordinator, link, hello, ha->absence.text);
}

static void examine(void *user, struct health *health)
{
    const struct ha_coordinator *ha = user;
    uint64_t wait_ms = rbd_backing_wait_ms(&ha->rbd);

    if (wait_ms < ha->election.lease_ms)
        return;
    health->state = HEALTH_HUNG;
    describe_stall(ha, wait_ms, &health->advice);
}

void ha_coordinator_report(struct ha_coordinator *ha, struct node_status *status)
{
    const struct server_volume *volume = ha->volume;
    struct health health = {0};
    enum volume_state state;

    if (members_have_leader_lease(&ha->coordinator.members)) {
        coordinator_report(&ha->coordinator, status);
        return;
    }
    state = explain_absence(ha);
    status_add_server_volume(status, volume->conf->name, ha->election.size, false, state,
                             ha->absence.text);
    if (state != VOLUME_OK)
        health_set(&health, state == VOLUME_BLOCKED ? HEALTH_MISSING : HEALTH_AWAY, "%s",
                   ha->absence.text);
    status_add_health(status, HEALTH_OF_STORE, volume->conf->name, &health);
    status_add_waiting(status, volume->conf->name,
                       nbd_server_count_waiting(volume->nbd, &volume->export));
}

const struct conf_volume *ha_coordinator_volume(const struct ha_coordinator *ha)
{
    return ha->volume->conf;
}

void ha_coordinator_follow_conf(struct ha_coordinator *ha)
{
    coordinator_follow_conf(&ha->coordinator);
}

uint64_t ha_coordinator_image_size(const struct ha_coordinator *ha)
{
    return ha->election.size;
}

/* Events. */

static void follow_size(struct ha_coordinator *ha)
{
    struct server_volume *volume = ha->volume;
    uint64_t size = ha->election.size;

    if (size < volume->wanted_size) {
        election_step_down(&ha->election, "its image has shrunk");
    } else if (size > volume->wanted_size) {
        volume->wanted_size = ha->rbd.backing.size = size;
        stream_table_save(&ha->coordinator.table);
    }
}

static void changed(struct election *election)
{
    struct ha_coordinator *ha = ha_of(election);
    struct server_volume *volume = ha->volume;
    struct io *io = ha->coordinator.context->io;

    if (election->phase == ELECTION_SERVING)
        follow_size(ha);
    if (volume->is_announced || election->other_leader[0])
        ha->vital_until_ms = 0;
    io_soon(io, &ha->remember);
    /* An image that the server knows may just be slow to appear. */
    if (election->is_stuck && io_now_ms(io) < ha->vital_until_ms &&
        (election->has_opened || !ha->known->is_known))
        io_stop(io, 1);
    if (volume->is_announced) {
        coordinator_set_leader_lease(&ha->coordinator, election->leader_lease_until_ms);
        return;
    }
    explain_absence(ha);
    nbd_server_withdraw(volume->nbd, &volume->export,
                        election->other_leader[0] || election->is_stuck ? ha->absence.text : NULL);
}

struct ha_coordinator *ha_coordinator_start(struct server_context *context,
                                            const struct conf_volume *volume,
                                            struct ceph_driver *driver, bool is_vital)
{
    static const struct election_handler handler = {won, deposed, is_idle, changed};
    const struct conf *conf = context->conf;
    struct conf_coordinator coordinator = conf_coordinator_of(conf, volume);
    struct ceph_options options = {.conf_path = context->self->ceph_conf,
                                   .user = context->self->ceph_user,
                                   .read_only = volume->read_only};
    struct ha_coordinator *ha = io_allocate(context->io, sizeof *ha);
    struct ceph_image *image;

    ASSERT(backing_parse_rbd(volume->backing, &options.name, &ha->absence));
    image = driver->create(driver, &options);
    if (is_vital)
        ha->vital_until_ms = io_now_ms(context->io) + START_MS + 2 * conf->lease_ms;
    rbd_backing_init(&ha->rbd, context->io, image);
    ha->rbd.fenced = fenced;
    coordinator_init(&ha->coordinator, context, &coordinator, &ha->election.backend);
    ha->volume = coordinator_add_volume(&ha->coordinator, volume, &ha->rbd.backing);
    map_object_init(&ha->map_object, &ha->election);
    change_map_set_storage(&ha->volume->changes, &ha->map_object.storage);
    ha->volume->monitor.examine = examine;
    ha->volume->monitor.user = ha;
    ha->known = server_context_image(context, volume);
    ha->remember.run = remember;
    ha->coordinator.verifier.watcher = &ha->remember;
    ha->election.is_known = ha->known->is_known;
    election_start(&ha->election, context->io, image, &ha->coordinator.conf, context->self,
                   conf->lease_ms, &handler);
    return ha;
}
