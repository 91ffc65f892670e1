/* What a holder tells the operator: its status, and what a discard gives up. */
#include "base/units.h"
#include "logging/credit.h"
#include "recovery/holder.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

enum {
    LISTED_RANGES_MAX = 32
};

static bool is_blocked(const struct owner *owner)
{
    return owner->stream->logged.gap_count > 0 && !owner->supply.is_running &&
           owner->void_gaps_sequence == 0;
}

static void report_owner(const struct owner *owner, struct node_status *status, uint64_t now_ms)
{
    const struct stream *stream = owner->stream;
    const struct roster *roster = &owner->roster;
    const char *culprit = roster->donor.epoch ? roster->donor.node : roster->writer;
    char advice[512];

    status->dirty_bytes += stream->logged.bytes + stream_unlogged_bytes(stream);
    status->unlogged_bytes += stream_unlogged_bytes(stream);
    status->is_protected &= owner_is_protected(owner);
    if (owner->dirty_since_ms)
        status->oldest_dirty_ms = max_u64(status->oldest_dirty_ms, now_ms - owner->dirty_since_ms);
    if (is_blocked(owner)) {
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
static const struct peer *keeper_of(const struct holder *holder, size_t index)
{
    const struct conf *conf = holder->options.conf;
    const struct conf_volume *volume = &conf->volumes[index];
    struct conf_authority authority = conf_authority_of(conf, volume);
    const struct peer *choice = volume->mode.protection == PROTECTION_NONE
                                    ? NULL
                                    : peers_choose(&holder->peers, &authority, volume->mode, NULL);

    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        const struct owner *owner = copy->owner;

        if (owner && owner->roster.volume_id == holder->volume_ids[index] && owner->mirror.peer &&
            owner->mirror.peer != choice)
            return owner->mirror.peer;
    }
    return choice;
}

static const char *first_keeper(const struct holder *holder)
{
    const struct conf *conf = holder->options.conf;
    const struct peer *peer;
    size_t index = 0;

    while (index < conf->volume_count && conf->volumes[index].read_only)
        index++;
    peer = index < conf->volume_count ? keeper_of(holder, index) : NULL;
    return peer ? peer->dialer.name : NULL;
}

static void report_membership(const struct holder *holder, size_t index, struct node_status *status)
{
    const struct conf *conf = holder->options.conf;
    const struct conf_volume *volume = &conf->volumes[index];
    const struct membership *membership = holder_membership(holder, volume);
    char advice[768];

    if (!membership)
        return;
    if (index >= membership->consent.volume_count && membership->consent.obstacle.text[0])
        status_add_volume(status, volume->name, 0, VOLUME_BLOCKED,
                          membership->consent.obstacle.text);
    if (membership_is_optional(membership))
        return;
    session_report(&membership->session, status);
    if (membership->session.is_up)
        return;
    snprintf(advice, sizeof advice, "%s has not joined the server: %s", holder->hello.from,
             membership->session.cause);
    status_add_volume(status, volume->name, 0,
                      membership->session.is_refused ? VOLUME_BLOCKED : VOLUME_RECOVERING, advice);
}

static void report_log(const struct holder *holder, struct node_status *status)
{
    const char *path = holder->file.path;
    struct health health = {0};

    if (!holder->streams.log)
        return;
    if (holder->log_is_damaged)
        health_set(&health, HEALTH_DAMAGED,
                   "the log %s is damaged, and is emptied once no volume needs it; check its disk",
                   path);
    else
        log_check_health(&holder->log, &health);
    status_add_health(status, HEALTH_OF_LOG, path, &health);
    if (holder->log.has_found_damage && !holder->log_is_damaged)
        status_add_warning(status, "the log %s has had damaged blocks; check its disk", path);
    if (holder->file.disk.is_volatile)
        status_add_warning(status, HOLDER_VOLATILE_LOG, path);
}

void holder_report(const struct holder *holder, struct node_status *status)
{
    const struct conf *conf = holder->options.conf;
    uint64_t now_ms = io_now_ms(holder->io);

    status->keeper = first_keeper(holder);
    status->counters = holder->counters;
    status->log_capacity_bytes = credit_log_capacity(&holder->streams) * BLOCK_BYTES;
    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        const struct stream *stream = copy->stream;

        if (stream->medium == MEDIUM_LOG)
            status->log_used_bytes += stream->logged.data_count * BLOCK_BYTES;
        if (copy->owner)
            report_owner(copy->owner, status, now_ms);
        else
            status->kept_bytes += (stream->open.layer.data_count + stream->frozen.layer.data_count -
                                   stream->absent_count) *
                                  BLOCK_BYTES;
    }
    status->kept_bytes += holder->keeper.parity.lines.used * BLOCK_BYTES;
    for (size_t i = 0; i < conf->volume_count; i++)
        report_membership(holder, i, status);
    report_log(holder, status);
    peers_report(&holder->peers, status);
}

static void list_gaps(const struct owner *owner, char *text, size_t capacity)
{
    const struct layer *logged = &owner->stream->logged;
    const struct extent *extent = layer_from(logged, 0);
    size_t length = (size_t)snprintf(
        text, capacity, "volume %s: gave up %s that %s had written; these bytes are as before:\n",
        owner->volume_name, size_text(logged->gap_bytes).text, owner->roster.writer);
    uint64_t range_count = 0;

    while (extent) {
        struct range range = extent_range(extent);
        bool is_gap = extent->kind == RECORD_GAP;

        while ((extent = layer_next(extent)) && is_gap && extent->kind == RECORD_GAP &&
               extent->offset == range.end)
            range.end = extent_end(extent);
        if (is_gap && range_count++ < LISTED_RANGES_MAX)
            length +=
                (size_t)snprintf(text + length, capacity - length, "  %" PRIu64 " to %" PRIu64 "\n",
                                 range.start, range.end - 1);
    }
    if (range_count > LISTED_RANGES_MAX)
        snprintf(text + length, capacity - length, "  and %" PRIu64 " more ranges\n",
                 range_count - LISTED_RANGES_MAX);
}

void holder_discard(struct holder *holder, struct owner *owner)
{
    char text[MESSAGE_BODY_BYTES_MAX] = "";

    if (is_blocked(owner)) {
        list_gaps(owner, text, sizeof text);
        diag(holder->io, DIAG_WARNING, "volume %s: giving up %s, as the operator asked",
             owner->volume_name, size_text(owner->stream->logged.gap_bytes).text);
        owner_void_gaps(owner, UINT64_MAX);
    }
    /* The server asks again until no gap is left, be it through this or through a donor. */
    session_send(owner->context->session,
                 MESSAGE(discarded, .stream_id = owner->roster.stream_id,
                         .result = owner->stream->logged.gap_count > 0 ? -EAGAIN : 0,
                         .text = payload_of_text(text)));
}
