/* Checks what a simulated user sees: data, errors, waits and lost connections. */
#include "cluster/messages/volume_info.h"
#include "tests/sim/users/user_state.h"

#include <inttypes.h>

enum {
    /* The limit for a volume with no fault. It is below one lease, so any takeover exceeds it. */
    HEALTHY_SILENCE_MS = 900,
    /* With a small log, a long write takes a commit for every few blocks. */
    BLOCK_MS = 20,
};

static const struct conf_volume *volume_of(const struct user *user)
{
    return &user->world->conf.volumes[user->profile.volume];
}

static bool is_excused(const struct user *user, enum excuse excuse, uint64_t since_us)
{
    return excuses_cover(&user->world->excuses, excuse, user->profile.volume, since_us);
}

static bool changes_data(const struct pending *pending)
{
    return pending->command == NBD_WRITE || pending->command == NBD_WRITE_ZEROES ||
           pending->command == NBD_TRIM;
}

static bool is_read(const struct pending *pending)
{
    return pending->command == NBD_READ || pending->command == NBD_BLOCK_STATUS;
}

/* Data. */

/* Whether the user's FLUSH and FUA guarantee durability across a power cut. */
static bool flushes_to_disk(const struct user *user)
{
    return user_is_at_server(user) || volume_of(user)->mode.flush == FLUSH_DISK;
}

static bool write_covers(const struct oracle *oracle, uint32_t id, uint64_t offset)
{
    return offset - oracle->writes[id].offset < oracle->writes[id].length;
}

/* A daemon applies overlapping writes in the order in which it has read them. */
static size_t count_own_writes(const struct user *user, uint64_t offset)
{
    size_t count = 0;

    for (const struct pending *at = user->pendings; at < user->pendings + DEPTH_MAX; at++)
        count += at->is_used && at->write_id && write_covers(user->oracle, at->write_id, offset);
    for (size_t i = 0; i < user->orphaned_count; i++)
        count += user->oracle->writes[user->orphaned_writes[i]].writer == node_of(user)->writer &&
                 write_covers(user->oracle, user->orphaned_writes[i], offset);
    return count;
}

bool user_may_write(const struct user *user, uint64_t offset, uint64_t length)
{
    if (!user->profile.overlaps)
        return oracle_is_idle(user->oracle, offset, length);
    for (uint64_t at = offset; at < offset + length; at += CELL_BYTES) {
        uint32_t busy_count = user->oracle->cells[at / CELL_BYTES].busy_count;

        if (busy_count > 0 && busy_count > count_own_writes(user, at))
            return false;
    }
    return true;
}

/* After a failed flush, the unflushed writes of the server's own clients exist only in the page
 * cache. A trim makes a block device drop them, and the trim itself may then fail. */
static void allow_for_failed_trim(struct user *user, const struct pending *pending)
{
    if (pending->command == NBD_TRIM && user_is_at_server(user) &&
        is_excused(user, EXCUSE_STORE_ERROR, pending->sent_us))
        oracle_allow_rollback(user->oracle, node_of(user)->writer);
}

void user_begin_request(struct user *user, struct pending *pending, uint16_t flags, uint8_t *bytes)
{
    struct oracle_read range = pending->read;

    pending->is_used = true;
    pending->is_durable = (flags & NBD_FUA) && flushes_to_disk(user);
    pending->is_fast = flags & NBD_FAST_ZERO;
    pending->sent_us = user->world->sim.now_us;
    pending->sent_at = oracle_now(user->oracle);
    if (user->pending_count++ == 0)
        user->quiet_since_us = pending->sent_us;
    allow_for_failed_trim(user, pending);
    user_meter_send(user);

    if (user_contends(user) && pending->command != NBD_FLUSH)
        pending->event = history_begin(&user->world->history, range.offset, range.length, bytes);
    else if (is_read(pending))
        oracle_send_read(user->oracle, &pending->read, range.offset, range.length);
    else if (changes_data(pending))
        pending->write_id = oracle_send_write(
            user->oracle,
            &(struct oracle_write){.offset = range.offset,
                                   .length = range.length,
                                   .writer = node_of(user)->writer,
                                   .is_zero = pending->command != NBD_WRITE,
                                   .barrier = node_of(user)->barriers[user->profile.volume]},
            bytes);
}

void users_note_write_through(struct world *world, const struct tapped_message *message)
{
    const struct message_header *op = &message->header;

    for (size_t i = 0; i < world->user_count; i++) {
        struct user *user = world->users[i];

        if (!user_contends(user) || node_of(user)->host != message->from ||
            !volume_id_fits(op->subject, volume_of(user)->name))
            continue;
        for (struct pending *at = user->pendings; at < user->pendings + DEPTH_MAX; at++) {
            if (at->went_through || !ranges_overlap(world->sim.origin + at->read.offset,
                                                    at->read.length, op->offset, op->length))
                continue;
            at->went_through = true;
            at->session_loss_count = message->from->session_loss_count;
        }
    }
}

static bool may_repeat(const struct user *user, const struct pending *pending, bool is_acknowledged)
{
    /* The data of a write that failed at the store may appear and vanish until it is
     * overwritten. */
    if (!is_acknowledged && (pending->went_through || user_is_at_server(user)))
        return true;
    /* A running daemon may still write an abandoned request through. */
    if (user->is_orphaned && world_is_up(user->world, user->profile.node))
        return true;
    /* A write-through is repeated if its session ends before the reply. */
    return (pending->went_through &&
            node_of(user)->host->session_loss_count != pending->session_loss_count) ||
           is_excused(user, EXCUSE_REPEAT, pending->sent_us);
}

static void end_write(struct user *user, const struct pending *pending, bool is_acknowledged)
{
    /* Ceph may apply a write after the server has abandoned it or has died. */
    bool may_land = user->is_orphaned ||
                    (user_is_at_server(user) && volume_of(user)->backing_kind == BACKING_RBD);

    if (pending->is_refused) {
        oracle_refuse_write(user->oracle, pending->write_id);
    } else if (!is_acknowledged && may_land) {
        ASSERT(user->orphaned_count < COUNT_OF(user->orphaned_writes));
        user->orphaned_writes[user->orphaned_count++] = pending->write_id;
        user->oracle->writes[pending->write_id].is_unsure = true;
    } else {
        oracle_end_write(user->oracle, pending->write_id, is_acknowledged, pending->is_durable);
    }
}

static void end_flush(struct user *user, const struct pending *pending)
{
    uint64_t *barrier = &node_of(user)->barriers[user->profile.volume];

    /* For the server's own clients, a FLUSH guarantees durability but no order among writes. */
    if (!user_is_at_server(user))
        *barrier = max_u64(*barrier, pending->sent_at);
    if (flushes_to_disk(user))
        oracle_make_durable(user->oracle, node_of(user)->writer, pending->sent_at);
}

void user_end_request(struct user *user, struct pending *pending, bool is_acknowledged)
{
    struct failure failure;

    if (pending->event)
        history_end(&user->world->history, pending->event, is_acknowledged,
                    may_repeat(user, pending, is_acknowledged), user->data);
    else if (changes_data(pending))
        end_write(user, pending, is_acknowledged);
    else if (pending->command == NBD_FLUSH && is_acknowledged)
        end_flush(user, pending);
    else if (is_read(pending) && !oracle_end_read(user->oracle, &pending->read,
                                                  is_acknowledged ? user->data : NULL, &failure))
        world_fail(user->world, "in a read of v%zu through %s, %s", user->profile.volume,
                   node_of(user)->host->name, failure.text);
    if (is_acknowledged)
        user_meter_reply(user, pending);
    user->world->acknowledged_count += is_acknowledged;
    pending->is_used = false;
    user->pending_count--;
}

/* Errors. */

static bool may_fail(const struct user *user, const struct pending *pending)
{
    const struct world *world = user->world;
    uint64_t sent_us = pending->sent_us, waited_ms = (world->sim.now_us - sent_us) / 1000;

    /* A host's clock may run 1% fast. */
    if (waited_ms >= world->conf.io_timeout_ms / 100 * 98 && is_excused(user, EXCUSE_WAIT, sent_us))
        return true;
    if (pending->command == NBD_FLUSH)
        return user_is_at_server(user) && is_excused(user, EXCUSE_LOST_FLUSH, sent_us);
    return is_excused(user, EXCUSE_STORE_ERROR, sent_us) ||
           (changes_data(pending) && !user_is_at_server(user) &&
            is_excused(user, EXCUSE_DOUBT, sent_us));
}

static bool has_one_writer(const struct user *user)
{
    return user->profile.volume == 0 && world_has_one_writer(user->world);
}

/* Returns whether the reply is a refusal of a host that is not the writer. */
static bool check_writer(struct user *user, struct pending *pending, uint32_t error)
{
    struct world *world = user->world;
    struct checked_write write = {.host = world_host(world, user->profile.node),
                                  .sent_us = pending->sent_us,
                                  .now_us = world->sim.now_us,
                                  .troubled_us = world->excuses.until_us[EXCUSE_WAIT][0]};
    struct failure failure;

    if (!has_one_writer(user) || !changes_data(pending) || (error != 0 && error != NBD_EPERM))
        return false;
    pending->is_refused = error && writer_check_is_barred(&world->writer_check, write);
    if (!(error ? writer_check_refused : writer_check_acknowledged)(&world->writer_check, write,
                                                                    &failure))
        world_fail(world, "a write through %s is %s, although %s", node_of(user)->host->name,
                   error ? "refused" : "acknowledged", failure.text);
    return error != 0;
}

void user_note_close(const struct user *user)
{
    struct world *world = user->world;

    if (user->profile.volume != 0 || !world_is_up(world, user->profile.node))
        return;
    for (size_t i = 0; i < world->user_count; i++) {
        const struct user *other = world->users[i];

        if (other->is_ready && other->profile.node == user->profile.node &&
            other->profile.volume == 0)
            return;
    }
    writer_check_note_close(&world->writer_check, world_host(world, user->profile.node),
                            world->sim.now_us);
}

void user_check_reply(struct user *user, struct pending *pending, uint32_t error)
{
    struct world *world = user->world;

    user->quiet_since_us = world->sim.now_us;
    pending->is_refused = error == NBD_ENOTSUP && pending->is_fast;
    if (check_writer(user, pending, error) || error == 0 || pending->is_refused)
        return;
    world->error_count++;
    allow_for_failed_trim(user, pending);
    if (!world->allows_errors && !may_fail(user, pending))
        world_fail(world, "command %d to v%zu through %s fails with error %u after %u ms",
                   pending->command, user->profile.volume, node_of(user)->host->name, error,
                   (unsigned)((world->sim.now_us - pending->sent_us) / 1000));
}

/* Checks that every request ends. The only progress visible here is replies and the calls that the
 * volume's store completes. The limit therefore allows for an invisible step, such as a lease
 * grant. */
void user_check_silence(struct user *user)
{
    struct world *world = user->world;
    const struct sim_disk *store;
    const struct pending *oldest;
    uint64_t since_us, limit_ms = HEALTHY_SILENCE_MS + world->extra_wait_ms;

    if (node_of(user)->host->is_paused || is_excused(user, EXCUSE_SLOW_LOG, world->sim.now_us))
        user->quiet_since_us = world->sim.now_us;
    if (!world->is_strict || user->pending_count == 0 ||
        world->sim.now_us - user->quiet_since_us < 1000 * limit_ms)
        return;
    store = world_backing(world, user->profile.volume);
    since_us = max_u64(user->quiet_since_us, store->progress_us);
    if (is_excused(user, EXCUSE_WAIT, since_us))
        limit_ms = 2 * (world->conf.io_timeout_ms + world->conf.lease_ms);
    oldest = user_oldest_request(user);
    limit_ms += user_limit_wait_ms(user);
    limit_ms += oldest->command == NBD_WRITE ? oldest->read.length / BLOCK_BYTES * BLOCK_MS : 0;
    if (world->sim.now_us - since_us < 1000 * limit_ms)
        return;
    world_fail(world,
               "command %d to v%zu through %s at %" PRIu64 "+%" PRIu64
               " has had no reply for %u ms",
               oldest->command, user->profile.volume, node_of(user)->host->name,
               oldest->read.offset, oldest->read.length, (unsigned)limit_ms);
}

void user_check_disconnect(struct user *user)
{
    struct world *world = user->world;
    /* A server withdraws a Ceph volume that it may have lost. It exits if its state is wrong. */
    bool may_withdraw = user_is_at_server(user) && (volume_of(user)->backing_kind == BACKING_RBD ||
                                                    !world_is_up(world, user->profile.node));

    if (!world->is_strict || node_of(user)->is_stopping ||
        is_excused(user, may_withdraw ? EXCUSE_WAIT : EXCUSE_LOSS, user->quiet_since_us))
        return;
    /* A simple reply that has begun cannot carry an error. */
    for (const struct pending *at = user->pendings; at < user->pendings + DEPTH_MAX; at++) {
        if (at->is_used && at->command == NBD_READ && !user->profile.is_structured &&
            may_fail(user, at))
            return;
    }
    world_fail(world, "%s has closed a connection to v%zu", node_of(user)->host->name,
               user->profile.volume);
}
