#include "recovery/node_status.h"

#include "base/units.h"
#include "recovery/gap_discard.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

static void report_primary(const struct replica *replica, struct node_status *status,
                           uint64_t now_ms)
{
    const struct primary *primary = replica->primary;
    const struct stream *stream = primary->stream;
    const struct replica_set *replica_set = &primary->replica_set;
    const char *needed_node = replica_set->repair_source.replica_id
                                  ? replica_set->repair_source.node
                                  : replica_set->writer;
    struct volume_stats stats = {.dirty_bytes =
                                     stream->logged.bytes + stream_unlogged_bytes(stream)};
    char advice[512];

    status_add_volume_stats(status, primary->volume_name, &stats);
    status->dirty_bytes += stats.dirty_bytes;
    status->unlogged_bytes += stream_unlogged_bytes(stream);
    status->is_protected &= primary_is_protected(primary);
    if (primary->writeback.dirty_since_ms)
        status->oldest_dirty_ms =
            max_u64(status->oldest_dirty_ms, now_ms - primary->writeback.dirty_since_ms);
    if (replica_is_blocked(replica)) {
        snprintf(advice, sizeof advice,
                 "%s of it wait for the log of %s; start that node, or run `deferctl recover %s` "
                 "with --log or --discard",
                 size_text(stream->logged.gap_bytes).text, needed_node, needed_node);
        status_add_volume(status, primary->volume_name, 0, VOLUME_BLOCKED, advice);
    } else if (!primary_is_protected(primary) && replica_set->state == REPLICA_SET_ACTIVE) {
        snprintf(advice, sizeof advice,
                 "%s has no keeper, and its writes wait for one or for destage",
                 replica_set->writer);
        status_add_volume(status, primary->volume_name, 0, VOLUME_DEGRADED, advice);
    }
}

/* A stream can stay with its keeper for a while after another has become the first choice. */
static const struct keeper_link *keeper_of(const struct replica_node *replica_node,
                                           const struct member_volume *volume)
{
    struct conf_coordinator coordinator =
        conf_coordinator_of(replica_node->options.conf, volume->conf);
    struct mode mode = volume->conf->mode;
    const struct keeper_link *choice =
        mode.protection == PROTECTION_NONE
            ? NULL
            : keeper_links_choose(&replica_node->keeper_links, &coordinator, mode, NULL);

    LIST_EACH (replica, &replica_node->replicas.all, struct replica, link) {
        const struct primary *primary = replica->primary;

        if (primary && primary->replica_set.volume_id == volume->id && primary->replicator.keeper &&
            primary->replicator.keeper != choice)
            return primary->replicator.keeper;
    }
    return choice;
}

/* The name of the first writable volume's keeper, or NULL. */
static const char *first_keeper(const struct replica_node *replica_node)
{
    LIST_EACH (volume, &replica_node->memberships.volumes, struct member_volume, link) {
        const struct keeper_link *keeper;

        if (volume->conf->read_only)
            continue;
        keeper = keeper_of(replica_node, volume);
        return keeper ? keeper->dialer.name : NULL;
    }
    return NULL;
}

static void report_membership(const struct replica_node *replica_node,
                              const struct member_volume *volume, struct node_status *status)
{
    const struct membership *membership = volume->membership;
    char advice[768];

    if (!membership)
        return;
    if (!member_volume_is_agreed(volume) && membership->config_sync.obstacle.text[0])
        status_add_volume(status, volume->conf->name, 0, VOLUME_BLOCKED,
                          membership->config_sync.obstacle.text);
    if (membership_is_optional(membership))
        return;
    session_report(&membership->session, status);
    if (membership->session.is_up)
        return;
    snprintf(advice, sizeof advice, "%s has not joined the server: %s", replica_node->hello.from,
             membership->session.cause);
    status_add_volume(status, volume->conf->name, 0,
                      membership->session.is_refused ? VOLUME_BLOCKED : VOLUME_RECOVERING, advice);
}

void replica_node_report(const struct replica_node *replica_node, struct node_status *status)
{
    uint64_t now_ms = io_now_ms(replica_node->io);

    status->keeper = first_keeper(replica_node);
    status->counters = replica_node->counters;
    status->log_capacity_bytes =
        credit_log_capacity(&replica_node->local.streams.credit) * BLOCK_BYTES;
    LIST_EACH (replica, &replica_node->replicas.all, struct replica, link) {
        const struct stream *stream = replica->stream;

        if (stream->medium == MEDIUM_LOG)
            status->log_used_bytes += stream->logged.data_count * BLOCK_BYTES;
        if (replica->primary)
            report_primary(replica, status, now_ms);
        else
            status->kept_bytes += (stream->open.map.data_count + stream->frozen.map.data_count -
                                   stream->absent_count) *
                                  BLOCK_BYTES;
    }
    status->kept_bytes += replica_node->keeper.parity.stripes.used * BLOCK_BYTES;
    LIST_EACH (volume, &replica_node->memberships.volumes, struct member_volume, link)
        report_membership(replica_node, volume, status);
    local_log_report(&replica_node->local, status);
    keeper_links_report(&replica_node->keeper_links, status);
}
