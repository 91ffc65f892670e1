#include "nbdsrv/ha/election.h"

#include "base/units.h"
#include "nbdsrv/coordinator/members.h"

#include <errno.h>

#define RECORD_MAGIC 0x4465666572526264 /* "DeferRbd" */

enum {
    HEARTBEATS_PER_LEASE = 4,
    LOOKS_PER_LEASE = 8,
    /* Count CEPH_LOOKs as well as time, so the leader can send a heartbeat after a Ceph outage. */
    LOOKS_TO_BREAK = 6,
    LOOKS_OF_HEAD_START = 4,
    RECORD_HEAD_BYTES = 16,
    POLL_MS = 20,
    RETRY_MS_MAX = 5000,
};

struct heartbeat {
    uint64_t client, count;
    uint64_t leader_lease_ms; /* 0 from a server that has resigned */
    char server[NAME_BYTES];
};

static struct heartbeat heartbeat_of(const struct ceph_lock_view *view)
{
    struct decoder decoder = decoder_of(view->heartbeat, sizeof view->heartbeat);
    struct heartbeat heartbeat;

    heartbeat.client = decode_u64(&decoder);
    heartbeat.count = decode_u64(&decoder);
    heartbeat.leader_lease_ms = min_u64(decode_u64(&decoder), 2 * (uint64_t)CONF_LEASE_MS_MAX);
    decode_name(&decoder, heartbeat.server);
    return heartbeat;
}

static const struct conf_volume *volume_of(const struct election *election)
{
    return election->coordinator->volume;
}

static void run(struct election *election, enum ceph_action action)
{
    election->is_busy = true;
    election->job.action = action;
    election->job_since_ms = io_now_ms(election->io);
    election->image->run(election->image, &election->job);
}

static void wake(struct election *election)
{
    io_timer_set(election->io, &election->timer, 0);
}

/* Trouble. */

static void note_trouble(struct election *election, const char *text, bool is_stuck)
{
    if (strcmp(election->trouble.text, text) != 0 ||
        diag_is_due(election->io, &election->warning_limit))
        diag(election->io, is_stuck ? DIAG_ERROR : DIAG_WARNING, "volume %s: %s",
             volume_of(election)->name, text);
    failure_set(&election->trouble, "%s", text);
    election->is_stuck = is_stuck;
}

static void clear_trouble(struct election *election)
{
    election->trouble.text[0] = '\0';
    election->is_stuck = false;
}

static void begin_closing(struct election *election)
{
    bool was_serving = election->phase == ELECTION_SERVING;

    if (election->phase == ELECTION_CLOSED || election->phase == ELECTION_CLOSING)
        return;
    election->phase = ELECTION_CLOSING;
    election->leader_lease_until_ms = election->due_ms = 0;
    election->wants_save = false;
    election->other_leader[0] = '\0';
    if (was_serving)
        election->handler->deposed(election);
    wake(election);
}

void election_step_down(struct election *election, const char *reason)
{
    struct failure text;

    failure_set(&text, "%s%s", reason,
                election->phase == ELECTION_SERVING ? "; this server no longer serves it" : "");
    note_trouble(election, text.text, false);
    begin_closing(election);
}

bool election_resign(struct election *election)
{
    election->is_resigning = true;
    begin_closing(election);
    return election->phase == ELECTION_CLOSED && !election->is_busy;
}

uint64_t election_wait_ms(const struct election *election)
{
    return election->is_busy ? io_now_ms(election->io) - election->job_since_ms : 0;
}

/* Watching. */

static bool views_are_equal(const struct ceph_lock_view *a, const struct ceph_lock_view *b)
{
    return a->locker == b->locker && memcmp(a->heartbeat, b->heartbeat, sizeof a->heartbeat) == 0;
}

/* The heartbeat was sent before it was first seen, so this is an upper bound. */
static uint64_t end_of_seen_leader_lease(const struct election *election)
{
    uint64_t leader_lease_ms = heartbeat_of(&election->seen).leader_lease_ms;

    return election->seen_ms + (leader_lease_ms ? lease_with_margin(leader_lease_ms) : 0);
}

static void note_other_leader(struct election *election, const char *name)
{
    struct failure text;

    if (election->coordinator->server_count == 1) {
        failure_set(&text, "%s is in use by another nbdsrv%s%s; stop that one first",
                    volume_of(election)->backing, name[0] ? ", server " : "", name);
        note_trouble(election, text.text, true);
        return;
    }
    if (!election->other_leader[0])
        diag(election->io, DIAG_INFO, "volume %s: standing by for %s", volume_of(election)->name,
             name[0] ? name : "another nbdsrv");
    text_copy(election->other_leader, NAME_BYTES, name[0] ? name : "another nbdsrv");
    clear_trouble(election);
}

static void looked(struct election *election, uint64_t now_ms)
{
    const struct ceph_lock_view *view = &election->job.view;
    struct heartbeat heartbeat = heartbeat_of(view);
    struct failure text;

    /* If the lock is free, the leader must have had it at a look just before. */
    election->follows_leader = view->locker ? view->locker == heartbeat.client
                                            : election->seen_count > 0 &&
                                                  election->seen.locker == heartbeat.client &&
                                                  now_ms < election->due_ms + election->lease_ms;
    if (election->seen_count == 0 || !views_are_equal(view, &election->seen)) {
        if (election->seen_count > 0 && view->locker && view->locker == heartbeat.client)
            note_other_leader(election, heartbeat.server);
        election->seen_ms = now_ms;
        election->seen_count = 0;
    }
    election->seen = *view;
    election->seen_count++;
    election->due_ms = now_ms + election->lease_ms / LOOKS_PER_LEASE;
    if (volume_of(election)->read_only) {
        if (now_ms >= end_of_seen_leader_lease(election))
            run(election, CEPH_LOAD);
    } else if (!view->locker) {
        /* The first server gets a head start, unless the leader has just released the lock. */
        if (election->self == election->coordinator->servers[0] || election->other_leader[0] ||
            election->seen_count > LOOKS_OF_HEAD_START)
            run(election, CEPH_LOCK);
    } else if (election->seen_count < LOOKS_TO_BREAK) {
        return;
    } else if (view->locker_is_foreign) {
        /* For example a running virtual machine, which would even hand the lock over if asked. */
        failure_set(&text, "%s is in use by another Ceph client; see `rbd status`, and stop that",
                    volume_of(election)->backing);
        election->other_leader[0] = '\0';
        note_trouble(election, text.text, true);
    } else if (now_ms >= end_of_seen_leader_lease(election)) {
        diag(election->io, DIAG_WARNING,
             "volume %s: %s, which has its lock, has been silent for %s; fencing it",
             volume_of(election)->name,
             view->locker == heartbeat.client ? heartbeat.server : "a Ceph client",
             duration_text(now_ms - election->seen_ms).text);
        election->other_leader[0] = '\0';
        run(election, CEPH_BREAK);
    }
}

/* Taking over. */

static bool open_record(const struct election *election, struct decoder *state,
                        struct failure *failure)
{
    uint32_t version, crc;

    *state = decoder_of(election->record, election->record_length);
    if (election->record_length == 0)
        return true;
    version = decode_u64(state) == RECORD_MAGIC ? decode_u32(state) : 0;
    crc = decode_u32(state);
    if (version > STATE_VERSION)
        return FAIL(failure, "its record in Ceph was written by a newer release; run that one");
    return (version != 0 && decode_left(state) > 0 && !state->failed &&
            crc == crc32c(state->at, decode_left(state))) ||
           FAIL(failure, "its record in Ceph is damaged; without it, no log can be replayed");
}

static void start_serving(struct election *election)
{
    struct failure failure;
    struct decoder state;

    if (!open_record(election, &state, &failure) ||
        !election->handler->won(election, state, election->old_lease_end_ms, &failure)) {
        note_trouble(election, failure.text, true);
        begin_closing(election);
        return;
    }
    election->phase = ELECTION_SERVING;
    clear_trouble(election);
    diag(election->io, DIAG_INFO, "volume %s: serving it from %s", volume_of(election)->name,
         volume_of(election)->backing);
}

/* No heartbeat of the old leader succeeds after the fencing token is taken, so the one loaded here
 * is its last. */
static void loaded(struct election *election, uint64_t now_ms)
{
    const struct ceph_job *job = &election->job;

    election->record_length = job->state_length;
    election->phase = ELECTION_WAITING;
    election->other_leader[0] = '\0';
    election->due_ms = 0;
    if (volume_of(election)->read_only) {
        election->leader_lease_until_ms = IO_NEVER;
        election->old_lease_end_ms = 0;
        return;
    }
    if (memcmp(job->view.heartbeat, election->seen.heartbeat, CEPH_HEARTBEAT_BYTES) != 0) {
        election->seen = job->view;
        election->seen_ms = now_ms;
    }
    election->old_lease_end_ms = end_of_seen_leader_lease(election);
    election->has_lock = true;
}

/* Leading. */

/* The heartbeat also covers the rest of the previous leader lease, as it overwrites the only record
 * of that lease. */
static void send_heartbeat(struct election *election, uint64_t leader_lease_ms, uint64_t now_ms)
{
    struct encoder encoder = encoder_of(election->job.view.heartbeat, CEPH_HEARTBEAT_BYTES);

    encode_u64(&encoder, election->job.client);
    encode_u64(&encoder, ++election->heartbeat_count);
    encode_u64(&encoder, max_u64(leader_lease_ms, election->old_lease_end_ms -
                                                      min_u64(election->old_lease_end_ms, now_ms)));
    encode_name(&encoder, election->self->name);
    run(election, CEPH_HEARTBEAT);
}

static struct encoder begin_state(struct state_backend *backend)
{
    return encoder_of(container_of(backend, struct election, backend)->record + RECORD_HEAD_BYTES,
                      STATE_BYTES_MAX);
}

static void save_state(struct state_backend *backend, const struct encoder *blob)
{
    struct election *election = container_of(backend, struct election, backend);
    struct encoder head = encoder_of(election->record, RECORD_HEAD_BYTES);

    election->record_length = (size_t)(blob->at - election->record);
    encode_u64(&head, RECORD_MAGIC);
    encode_u32(&head, STATE_VERSION);
    encode_u32(&head, crc32c(election->record + RECORD_HEAD_BYTES,
                             election->record_length - RECORD_HEAD_BYTES));
    election->wants_save = true;
    wake(election);
}

uint64_t election_previous_leader(const struct election *election)
{
    return heartbeat_of(&election->seen).client;
}

void election_transfer_map(struct election *election, struct map_transfer transfer)
{
    election->transfer = transfer;
    wake(election);
}

static void end_transfer(struct election *election)
{
    struct map_transfer transfer = election->transfer;

    election->transfer.blocks = NULL;
    if (transfer.blocks)
        transfer.done(transfer.user);
}

/* Returns whether it has started a save or a transfer. The two take turns, and a heartbeat that is
 * due waits for one of them at most. */
static bool start_work(struct election *election, uint64_t now_ms)
{
    bool is_transfer_next =
        election->transfer.blocks && !(election->wants_save && election->has_transferred);

    if ((!election->wants_save && !is_transfer_next) ||
        (now_ms >= election->due_ms && election->job.action != CEPH_HEARTBEAT))
        return false;
    election->has_transferred = is_transfer_next;
    if (is_transfer_next) {
        election->job.map_blocks = election->transfer.blocks;
        run(election, election->transfer.is_write ? CEPH_WRITE_MAP : CEPH_READ_MAP);
    } else {
        election->wants_save = false;
        election->job.state_length = election->record_length;
        run(election, CEPH_SAVE);
    }
    return true;
}

static void hold(struct election *election, uint64_t now_ms)
{
    bool is_read_only = volume_of(election)->read_only;

    if (election->phase == ELECTION_WAITING && now_ms >= election->old_lease_end_ms &&
        now_ms < election->leader_lease_until_ms) {
        start_serving(election);
        wake(election);
    } else if (election->wants_save && is_read_only) {
        election->wants_save = false;
        election->backend.saved(election->backend.user);
        wake(election);
    } else if (election->transfer.blocks && is_read_only) {
        end_transfer(election);
        wake(election);
    } else if (start_work(election, now_ms)) {
        return;
    } else if (now_ms < election->due_ms) {
        io_timer_by(election->io, &election->timer, election->due_ms);
        if (now_ms < election->old_lease_end_ms)
            io_timer_by(election->io, &election->timer, election->old_lease_end_ms);
    } else if (is_read_only) {
        election->due_ms = now_ms + election->lease_ms / HEARTBEATS_PER_LEASE;
        run(election, CEPH_INSPECT);
    } else {
        election->due_ms = now_ms + election->lease_ms / HEARTBEATS_PER_LEASE;
        send_heartbeat(election, election->lease_ms, now_ms);
    }
}

/* The loop. */

static void close_image(struct election *election, uint64_t now_ms)
{
    end_transfer(election);
    if (!election->handler->is_idle(election)) {
        io_timer_set(election->io, &election->timer, now_ms + POLL_MS);
    } else if (election->has_lock) {
        election->has_lock = false;
        send_heartbeat(election, 0, now_ms);
    } else {
        run(election, CEPH_CLOSE);
    }
}

static void step(struct io_timer *timer)
{
    struct election *election = container_of(timer, struct election, timer);
    uint64_t now_ms = io_now_ms(election->io);

    if (election->is_busy)
        return;
    if (election->phase == ELECTION_CLOSING) {
        close_image(election, now_ms);
    } else if (election->phase >= ELECTION_WAITING) {
        hold(election, now_ms);
    } else if (now_ms < election->due_ms) {
        io_timer_set(election->io, timer, election->due_ms);
    } else if (!election->is_resigning) {
        /* An image that goes missing later may have had dirty data. */
        election->job.create_bytes =
            election->has_opened || election->is_known || volume_of(election)->read_only
                ? 0
                : volume_of(election)->size;
        run(election, election->phase == ELECTION_CLOSED ? CEPH_OPEN : CEPH_INSPECT);
    }
    election->handler->changed(election);
}

static void pause_after_failure(struct election *election, uint64_t now_ms)
{
    election->due_ms = now_ms + (election->is_stuck ? min_u64(election->lease_ms, RETRY_MS_MAX)
                                                    : election->lease_ms / LOOKS_PER_LEASE);
}

static void opened(struct election *election, int result, uint64_t now_ms)
{
    if (result < 0) {
        note_trouble(election, election->job.failure.text, result != -EAGAIN);
        pause_after_failure(election, now_ms);
        return;
    }
    election->has_opened = true;
    election->image_id = election->job.image_id;
    election->size = election->job.size;
    election->phase = election->is_resigning ? ELECTION_CLOSING : ELECTION_WATCHING;
    election->seen_count = election->due_ms = 0;
}

static void succeeded(struct election *election, uint64_t now_ms)
{
    const struct ceph_job *job = &election->job;

    election->size = job->size;
    if (job->action == CEPH_INSPECT && election->phase == ELECTION_WATCHING)
        looked(election, now_ms);
    else if (job->action == CEPH_INSPECT &&
             memcmp(job->view.heartbeat, election->seen.heartbeat, CEPH_HEARTBEAT_BYTES) != 0)
        election_step_down(election, "it is `read_only` here, but another server writes its image");
    else if (job->action == CEPH_BREAK)
        run(election, CEPH_LOCK);
    else if (job->action == CEPH_LOCK)
        run(election, CEPH_LOAD);
    else if (job->action == CEPH_LOAD)
        loaded(election, now_ms);
    else if (job->action == CEPH_HEARTBEAT)
        election->leader_lease_until_ms = election->job_since_ms + election->lease_ms;
    else if (job->action == CEPH_SAVE)
        election->backend.saved(election->backend.user);
    else if (job->action == CEPH_READ_MAP || job->action == CEPH_WRITE_MAP)
        end_transfer(election);
}

static void job_done(struct ceph_job *job, int result)
{
    struct election *election = container_of(job, struct election, job);
    uint64_t now_ms = io_now_ms(election->io);

    election->is_busy = false;
    if (job->action == CEPH_OPEN) {
        opened(election, result, now_ms);
    } else if (job->action == CEPH_CLOSE) {
        election->phase = ELECTION_CLOSED;
        pause_after_failure(election, now_ms);
    } else if (election->phase == ELECTION_CLOSING) {
        election->has_lock &= result == 0;
    } else if (result == 0) {
        succeeded(election, now_ms);
    } else if (job->action == CEPH_BREAK && (result == -EBUSY || result == -ENOENT)) {
        election->seen_count = 0; /* the other server was first */
    } else if (election->phase == ELECTION_WATCHING && (result == -EACCES || result == -EPERM)) {
        note_trouble(election, job->failure.text, true);
        begin_closing(election);
    } else {
        election->has_lock = false;
        election_step_down(election, job->failure.text);
    }
    wake(election);
    election->handler->changed(election);
}

void election_start(struct election *election, struct io *io, struct ceph_image *image,
                    const struct conf_coordinator *coordinator, const struct conf_node *self,
                    uint64_t lease_ms, const struct election_handler *handler)
{
    election->backend.begin = begin_state;
    election->backend.save = save_state;
    election->io = io;
    election->handler = handler;
    election->image = image;
    election->coordinator = coordinator;
    election->self = self;
    election->lease_ms = lease_ms;
    election->record = io_reserve(io, RECORD_HEAD_BYTES + STATE_BYTES_MAX);
    election->job = (struct ceph_job){.done = job_done,
                                      .state = election->record,
                                      .state_capacity = RECORD_HEAD_BYTES + STATE_BYTES_MAX};
    election->timer.fire = step;
    wake(election);
}
