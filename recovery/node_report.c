#include "recovery/node_report.h"

#include "base/units.h"
#include "recovery/discard.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

static void report_owner(const struct copy *copy, struct node_status *status, uint64_t now_ms)
{
    const struct owner *owner = copy->owner;
    const struct stream *stream = owner->stream;
    const struct roster *roster = &owner->roster;
    const char *culprit = roster->donor.epoch ? roster->donor.node : roster->writer;
    char advice[512];

    status->dirty_bytes += stream->logged.bytes + stream_unlogged_bytes(stream);
    status->unlogged_bytes += stream_unlogged_bytes(stream);
    status->is_protected &= owner_is_protected(owner);
    if (owner->writeback.dirty_since_ms)
        status->oldest_dirty_ms =
            max_u64(status->oldest_dirty_ms, now_ms - owner->writeback.dirty_since_ms);
    if (copy_is_blocked(copy)) {
        snprintf(advice, sizeof advice,
                 "%s of it wait for the log of %s; start that node, or run `deferctl recover %s` "
                 "with --log or --discard",
                 size_text(stream->logged.gap_bytes).text, culprit, culprit);
        status_add_volume(status, owner->volume_name, 0, VOLUME_BLOCKED, advice);
    } else if (!owner_is_protected(owner) && roster->state == ROSTER_ACTIVE) {
        snprintf(advice, sizeof advice,
                 "%s has no keeper, and its writes wait for one or for destage", roster->writer);
        status_add_volume(status, owner->volume_name, 0, VOLUME_DEGRADED, advice);
    }
}

/* A stream can stay with its keeper for a while after another has become the first choice. */
static const struct peer *keeper_of(const struct holder *holder, const struct member_volume *volume)
{
    struct conf_authority authority = conf_authority_of(holder->options.conf, volume->conf);
    struct mode mode = volume->conf->mode;
    const struct peer *choice = mode.protection == PROTECTION_NONE
                                    ? NULL
                                    : peers_choose(&holder->peers, &authority, mode, NULL);

    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        const struct owner *owner = copy->owner;

        if (owner && owner->roster.volume_id == volume->id && owner->mirror.peer &&
            owner->mirror.peer != choice)
            return owner->mirror.peer;
    }
    return choice;
}

/* That of the first writable volume. */
static const char *first_keeper(const struct holder *holder)
{
    LIST_EACH (volume, &holder->memberships.volumes, struct member_volume, link) {
        const struct peer *peer;

        if (volume->conf->read_only)
            continue;
        peer = keeper_of(holder, volume);
        return peer ? peer->dialer.name : NULL;
    }
    return NULL;
}

static void report_membership(const struct holder *holder, const struct member_volume *volume,
                              struct node_status *status)
{
    const struct membership *membership = volume->membership;
    char advice[768];

    if (!membership)
        return;
    if (!member_volume_is_agreed(volume) && membership->consent.obstacle.text[0])
        status_add_volume(status, volume->conf->name, 0, VOLUME_BLOCKED,
                          membership->consent.obstacle.text);
    if (membership_is_optional(membership))
        return;
    session_report(&membership->session, status);
    if (membership->session.is_up)
        return;
    snprintf(advice, sizeof advice, "%s has not joined the server: %s", holder->hello.from,
             membership->session.cause);
    status_add_volume(status, volume->conf->name, 0,
                      membership->session.is_refused ? VOLUME_BLOCKED : VOLUME_RECOVERING, advice);
}

void holder_report(const struct holder *holder, struct node_status *status)
{
    uint64_t now_ms = io_now_ms(holder->io);

    status->keeper = first_keeper(holder);
    status->counters = holder->counters;
    status->log_capacity_bytes = credit_log_capacity(&holder->local.streams.credit) * BLOCK_BYTES;
    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        const struct stream *stream = copy->stream;

        if (stream->medium == MEDIUM_LOG)
            status->log_used_bytes += stream->logged.data_count * BLOCK_BYTES;
        if (copy->owner)
            report_owner(copy, status, now_ms);
        else
            status->kept_bytes += (stream->open.layer.data_count + stream->frozen.layer.data_count -
                                   stream->absent_count) *
                                  BLOCK_BYTES;
    }
    status->kept_bytes += holder->keeper.parity.lines.used * BLOCK_BYTES;
    LIST_EACH (volume, &holder->memberships.volumes, struct member_volume, link)
        report_membership(holder, volume, status);
    local_log_report(&holder->local, status);
    peers_report(&holder->peers, status);
}
