#include "recovery/local_log.h"

#include "base/units.h"

#include <inttypes.h>

#define VOLATILE_LOG "the log %s is on tmpfs, so a power cut loses flushed writes; put it on a disk"

bool local_log_is_usable(const struct local_log *local)
{
    return local->streams.log && !local->is_damaged && !local->log.is_failing;
}

void local_log_follow_conf(struct local_log *local)
{
    size_t writable_count = 0;

    EACH_VOLUME (volume, local->conf)
        writable_count += !volume->read_only;
    streams_set_volume_count(&local->streams, writable_count);
}

void local_log_begin(struct local_log *local, uint64_t cluster_id)
{
    if (local->streams.log && !local->is_damaged)
        log_begin(&local->log, cluster_id);
}

static void start_empty_log(struct local_log *local)
{
    ring_init(&local->log.ring, local->io, local->pages, local->file.disk.handle,
              local->file.superblock.ring_blocks);
    local->log.ring.read_limit = min_u64(RING_READS_MAX, local->conf->limits.log_reads);
    log_init(&local->log, local->file.path, local->conf->lease_ms, local->counters, local->watcher);
    log_set_chain(&local->log, local->file.superblock.salt, 0);
}

static void init_streams(struct local_log *local, struct log *log)
{
    const struct conf *conf = local->conf;
    /* For each volume, a client has its own stream and its peer's; the server has everyone's. */
    uint64_t sharers = local->node->is_server ? conf->client_count : 2;

    streams_init(&local->streams, local->io, log, local->ram_pages,
                 max_u64(sharers * conf->volume_count, 1), conf->limits.node_streams);
    local_log_follow_conf(local);
}

void local_log_replace(struct local_log *local, uint64_t cluster_id)
{
    struct failure failure;

    if (!log_file_format(&local->file, log_file_size(&local->file), &failure)) {
        diag(local->io, DIAG_ERROR, "%s", failure.text);
        return;
    }
    diag(local->io, DIAG_INFO, "nothing in the damaged log %s is needed any more; it is empty now",
         local->file.path);
    start_empty_log(local);
    log_begin(&local->log, cluster_id);
    local->is_damaged = false;
}

static bool resize_log(struct local_log *local, uint64_t size, struct failure *failure)
{
    if (local->streams.pool.used > 0 || local->is_damaged) {
        diag(local->io, DIAG_WARNING,
             "the log %s keeps its size of %s until a start finds it empty", local->file.path,
             size_text(log_file_size(&local->file)).text);
        return true;
    }
    if (!log_file_format(&local->file, size, failure))
        return false;
    start_empty_log(local);
    init_streams(local, &local->log);
    return true;
}

static bool open_log(struct local_log *local, struct failure *failure)
{
    const struct conf_node *node = local->node;
    bool is_offline_replay = local->is_offline_replay;
    uint64_t size = round_down(node->log_bytes, SEGMENT_BYTES);
    struct scan scan = {0};

    if (!log_file_open(&local->file, local->io, node->log, is_offline_replay ? 0 : IO_OPEN_CREATE,
                       node->name, size, failure))
        return false;
    start_empty_log(local);
    init_streams(local, &local->log);
    if (!local->file.is_new &&
        !scan_log(&scan, &local->streams, &local->file.superblock, failure)) {
        failure_prefix(failure, "log %s", node->log);
        return false;
    }
    /* Rewrite the last commit, because its sync may have failed. A power cut would then lose it,
     * and every commit after it. */
    if (scan.commit_count > 0 && !scan.is_damaged &&
        !log_file_renew(&local->file, scan.last_commit_start, local->log.ring.head, failure))
        return false;
    log_set_chain(&local->log, local->file.superblock.salt, scan.last_crc);
    local->is_damaged = scan.is_damaged;
    local->log.has_found_damage = scan.is_damaged || scan.damaged_blocks;
    if (local->file.disk.is_volatile && !is_offline_replay)
        diag(local->io, DIAG_WARNING, VOLATILE_LOG, node->log);
    if (scan.is_damaged)
        diag(local->io, DIAG_ERROR,
             "the log %s is damaged at byte %" PRIu64
             ", so none of it is used; its streams are recovered from their other replicas",
             node->log, scan.damage_offset);
    else if (scan.damaged_blocks)
        diag(local->io, DIAG_ERROR,
             "the log %s has %" PRIu64
             " damaged blocks; those still needed are recovered from their other replicas",
             node->log, scan.damaged_blocks);
    local->cluster_id = scan.cluster_id;
    return is_offline_replay || size == log_file_size(&local->file) ||
           resize_log(local, size, failure);
}

bool local_log_open(struct local_log *local, struct failure *failure)
{
    streams_reserve_pages(local->pages, local->ram_pages);
    if (!local->node->log[0]) {
        init_streams(local, NULL);
        return true;
    }
    log_reserve_pages(local->pages);
    return open_log(local, failure);
}

void local_log_report(const struct local_log *local, struct node_status *status)
{
    const char *path = local->file.path;
    struct health health = {0};

    if (!local->streams.log)
        return;
    if (local->is_damaged)
        health_set(&health, HEALTH_DAMAGED,
                   "the log %s is damaged, and is emptied once no volume needs it; check its disk",
                   path);
    else
        log_check_health(&local->log, &health);
    status_add_health(status, HEALTH_OF_LOG, path, &health);
    if (local->log.has_found_damage && !local->is_damaged)
        status_add_warning(status, "the log %s has had damaged blocks; check its disk", path);
    if (local->file.disk.is_volatile)
        status_add_warning(status, VOLATILE_LOG, path);
}
