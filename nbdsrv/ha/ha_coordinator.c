#include "nbdsrv/ha/ha_coordinator.h"

#include "base/units.h"
#include "conf/backing.h"
#include "nbdsrv/ha/election.h"
#include "nbdsrv/store/backing_rbd.h"

#include <errno.h>
#include <inttypes.h>

enum {
    START_MS = 10000
};

struct post {
    struct authority authority;
    struct election election;
    struct rbd_backing rbd;
    struct server_volume *volume;
    struct known_image *known;
    struct io_task remember;
    uint64_t vital_until_ms;
    struct failure absence; /* why it does not serve, as last worked out */
};

static struct post *post_of(struct election *election)
{
    return container_of(election, struct post, election);
}

/* Taking the state up. */

/* Its copy is in that server's log, and no other can ask for it. */
static const char *find_other_server(const struct premises *premises, const struct roster *roster)
{
    for (size_t i = 0; i < premises->conf->server_count; i++) {
        const struct conf_node *server = &premises->conf->servers[i];

        if (server != premises->self &&
            (seat_is(&roster->owner, server->name) || seat_is(&roster->keeper, server->name)))
            return server->name;
    }
    return NULL;
}

static bool check_dirty(const struct post *post, const struct stored_volume *stored,
                        struct failure *failure)
{
    const struct premises *premises = post->authority.premises;
    const struct conf_volume *conf = post->volume->conf;

    if (strcmp(stored->info.name, conf->name) != 0 || !premises_have_cluster(premises))
        return FAIL(failure, "%s may have dirty data as volume \"%s\" of a cluster", conf->backing,
                    stored->info.name);
    if (conf->read_only)
        return FAIL(failure, "it may have dirty data, but is `read_only` now");
    if (post->election.size < stored->info.size)
        return FAIL(failure,
                    "it may have dirty data for an image of %" PRIu64 " bytes, but %s has %" PRIu64,
                    stored->info.size, conf->backing, post->election.size);
    for (size_t i = 0; i < premises->state.roster_count; i++) {
        const char *server = find_other_server(premises, &premises->state.rosters[i]);

        if (server)
            return FAIL(failure, "server %s keeps dirty data of it, and so has to serve it",
                        server);
    }
    return true;
}

/* A record that has never had a stream may be a new one, beside an image that was replaced. */
static void guard_state(struct post *post, const struct stored_state *state)
{
    const struct conf_volume *conf = post->volume->conf;
    uint64_t known_id = post->known->authority_id;
    struct trust trust = {.level = TRUST_UNCONFIRMED};

    if (conf->read_only || state_has_had_streams(state) ||
        !premises_have_cluster(post->authority.premises)) {
        trust.level = TRUST_CONFIRMED;
    } else if (known_id && known_id != state->cluster_id) {
        trust = (struct trust){.level = TRUST_NEW_IMAGE, .other_id = known_id};
        text_copy(trust.witness, NAME_BYTES, conf->name);
    }
    state_guard_begin(&post->authority.guard, trust, trust.level != TRUST_CONFIRMED);
}

static void remember(struct io_task *task)
{
    struct post *post = container_of(task, struct post, remember);
    struct registry *registry = post->authority.premises->own_registry;
    struct known_image now = *post->known;

    now.is_known |= post->election.has_opened;
    if (members_may_serve(&post->authority.members) && !post->volume->conf->read_only)
        now.authority_id = post->authority.registry.cluster_id;
    if (registry &&
        (now.is_known != post->known->is_known || now.authority_id != post->known->authority_id))
        registry_save(registry);
    *post->known = now;
}

static bool won(struct election *election, struct decoder blob, uint64_t vacant_ms,
                struct failure *failure)
{
    struct post *post = post_of(election);
    struct premises *premises = post->authority.premises;
    struct stored_state *state = &premises->state;
    const struct conf_volume *conf = post->volume->conf;
    /* With no record, two servers of a read-only volume must come to the same ids. */
    uint64_t seed = conf->read_only ? election->image_id : io_random(premises->io);
    const struct stored_volume *stored;
    struct volume_info info;
    struct failure cause;

    if (!state_decode(state, blob) || state->volume_count > 1)
        return FAIL(failure, "its record in Ceph is malformed");
    if (state->volume_count && state->volumes->has_streams &&
        !check_dirty(post, state->volumes, &cause))
        return FAIL(failure, "%s; undo that change, run `deferctl drain`, and then make it",
                    cause.text);
    if (!state->cluster_id)
        state->cluster_id = state->epoch = authority_id_make(seed);
    stored = state_find_volume(state, conf->name);
    post->rbd.backing.size = election->size;
    info = stored ? stored->info : (struct volume_info){.id = volume_id_make(conf->name, seed)};
    info.size = election->size;
    server_volume_identify(post->volume, info);
    if (!authority_take_up(&post->authority, vacant_ms, failure))
        return false;
    guard_state(post, state);
    rbd_backing_attach(&post->rbd);
    registry_save(&post->authority.registry);
    return true;
}

/* Losing it. */

static void deposed(struct election *election)
{
    struct post *post = post_of(election);

    authority_depose(&post->authority);
    rbd_backing_detach(&post->rbd);
}

static bool is_idle(struct election *election)
{
    struct post *post = post_of(election);

    return rbd_backing_is_idle(&post->rbd) && store_is_idle(&post->volume->store);
}

static void fenced(struct rbd_backing *rbd, int result)
{
    election_step_down(&container_of(rbd, struct post, rbd)->election,
                       result == -EROFS ? "this server has lost the image's lock"
                                        : "Ceph has blocklisted this server");
}

bool post_release(struct post *post)
{
    return election_resign(&post->election);
}

/* What it says of itself. */

static void describe_stall(const struct post *post, uint64_t wait_ms, struct failure *advice)
{
    failure_set(advice, "Ceph has not answered %s for %s; see `ceph status`",
                post->authority.premises->self->name, duration_text(round_down(wait_ms, 100)).text);
}

static enum volume_state explain_absence(struct post *post)
{
    const struct election *election = &post->election;
    const char *self = post->authority.premises->self->name;

    if (election->trouble.text[0] && (election->is_stuck || election->phase == ELECTION_CLOSED)) {
        post->absence = election->trouble;
        return election->is_stuck ? VOLUME_BLOCKED : VOLUME_RECOVERING;
    }
    if (election_wait_ms(election) >= election->lease_ms / 2) {
        describe_stall(post, election_wait_ms(election), &post->absence);
        return VOLUME_RECOVERING;
    }
    if (election->rival[0]) {
        failure_set(&post->absence, "%s stands by, and %s serves the volume", self,
                    election->rival);
        return VOLUME_OK;
    }
    failure_set(&post->absence, "%s waits for the lock of %s", self, post->volume->conf->backing);
    return VOLUME_RECOVERING;
}

void post_visit(struct post *post, struct link *link, const struct hello *hello)
{
    explain_absence(post);
    authority_visit(&post->authority, link, hello, post->absence.text);
}

static void examine(void *user, struct health *health)
{
    const struct post *post = user;
    uint64_t wait_ms = rbd_backing_wait_ms(&post->rbd);

    if (wait_ms < post->election.lease_ms)
        return;
    health->state = HEALTH_HUNG;
    describe_stall(post, wait_ms, &health->advice);
}

void post_report(struct post *post, struct node_status *status)
{
    const struct server_volume *volume = post->volume;
    struct health health = {0};
    enum volume_state state;

    if (members_have_mandate(&post->authority.members)) {
        authority_report(&post->authority, status);
        return;
    }
    state = explain_absence(post);
    status_add_post(status, volume->conf->name, post->election.size, false, state,
                    post->absence.text);
    if (state != VOLUME_OK)
        health_set(&health, state == VOLUME_BLOCKED ? HEALTH_MISSING : HEALTH_AWAY, "%s",
                   post->absence.text);
    status_add_health(status, HEALTH_OF_STORE, volume->conf->name, &health);
    status_add_waiting(status, volume->conf->name,
                       nbd_server_count_waiting(volume->nbd, &volume->export));
}

const struct conf_volume *post_volume(const struct post *post)
{
    return post->volume->conf;
}

uint64_t post_image_size(const struct post *post)
{
    return post->election.size;
}

/* Events. */

static void follow_size(struct post *post)
{
    struct server_volume *volume = post->volume;
    uint64_t size = post->election.size;

    if (size < volume->wanted_size) {
        election_step_down(&post->election, "its image has shrunk");
    } else if (size > volume->wanted_size) {
        volume->wanted_size = post->rbd.backing.size = size;
        registry_save(&post->authority.registry);
    }
}

static void changed(struct election *election)
{
    struct post *post = post_of(election);
    struct server_volume *volume = post->volume;
    struct io *io = post->authority.premises->io;

    if (election->phase == ELECTION_SERVING)
        follow_size(post);
    if (volume->is_announced || election->rival[0])
        post->vital_until_ms = 0;
    io_soon(io, &post->remember);
    /* An image that the server knows may only be late. */
    if (election->is_stuck && io_now_ms(io) < post->vital_until_ms &&
        (election->has_opened || !post->known->is_known))
        io_stop(io, 1);
    if (volume->is_announced) {
        authority_set_mandate(&post->authority, election->mandate_until_ms);
        return;
    }
    explain_absence(post);
    nbd_server_withdraw(volume->nbd, &volume->export,
                        election->rival[0] || election->is_stuck ? post->absence.text : NULL);
}

struct post *post_start(struct premises *premises, const struct conf_volume *volume,
                        struct ceph_driver *driver, bool is_vital)
{
    static const struct election_handler handler = {won, deposed, is_idle, changed};
    const struct conf *conf = premises->conf;
    struct conf_authority authority = conf_authority_of(conf, volume);
    struct ceph_options options = {.conf_path = premises->self->ceph_conf,
                                   .user = premises->self->ceph_user,
                                   .read_only = volume->read_only};
    struct post *post = io_allocate(premises->io, sizeof *post);
    struct ceph_image *image;

    ASSERT(backing_parse_rbd(volume->backing, &options.name, &post->absence));
    image = driver->create(driver, &options);
    if (is_vital)
        post->vital_until_ms = io_now_ms(premises->io) + START_MS + 2 * conf->lease_ms;
    rbd_backing_init(&post->rbd, premises->io, image);
    post->rbd.fenced = fenced;
    authority_init(&post->authority, premises, &authority, &post->election.home);
    post->volume = authority_add_volume(&post->authority, volume, &post->rbd.backing);
    post->volume->monitor.examine = examine;
    post->volume->monitor.user = post;
    post->known = premises_image(premises, volume);
    post->remember.run = remember;
    post->authority.guard.watcher = &post->remember;
    post->election.is_known = post->known->is_known;
    election_start(&post->election, premises->io, image, &post->authority.conf, premises->self,
                   conf->lease_ms, &handler);
    return post;
}
