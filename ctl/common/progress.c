#include "ctl/common/progress.h"

#include "base/units.h"
#include "ctl/common/cluster_status.h"

#include <stdio.h>
#include <unistd.h>

enum {
    LINE_EVERY_MS = 2000
};

void progress_begin(struct progress *progress, struct admin_client *admin, const char *volume)
{
    uint64_t now_ms = io_now_ms(admin->io);

    *progress = (struct progress){.admin = admin,
                                  .volume = volume,
                                  .is_on_terminal = isatty(STDOUT_FILENO),
                                  .started_ms = now_ms,
                                  .progress_ms = now_ms,
                                  .unblocked_ms = now_ms,
                                  .stores_healthy_ms = now_ms};
}

static void print_progress(struct progress *progress, uint64_t dirty_bytes, uint64_t now_ms)
{
    uint64_t done_bytes = progress->destaged_bytes - progress->first_destaged_bytes;
    uint64_t rate = done_bytes * 1000 / max_u64(now_ms - progress->started_ms, 1);

    if (!progress->is_on_terminal && now_ms < progress->printed_ms + LINE_EVERY_MS)
        return;
    printf("%s%s dirty", progress->is_on_terminal ? "\r\033[K" : "", size_text(dirty_bytes).text);
    if (rate)
        printf(", %s/s, about %s left", size_text(rate).text,
               duration_text(round_up(dirty_bytes * 1000 / rate, 1000)).text);
    if (!progress->is_on_terminal)
        printf("\n");
    fflush(stdout);
    progress->printed_ms = now_ms;
    progress->has_printed = true;
}

static bool is_watched(const struct progress *progress, const json_t *volume)
{
    return !progress->volume[0] || strcmp(progress->volume, status_json_text(volume, "name")) == 0;
}

static bool store_is(const json_t *cluster, const json_t *volume, enum health_state state)
{
    return status_json_is(
        status_json_find_health(
            status_json_find(cluster, "nodes", status_json_text(volume, "server")), HEALTH_OF_STORE,
            status_json_text(volume, "name")),
        health_state_names[state]);
}

/* Destage keeps retrying a full or failing store, so it gets the same timeout as one that is
 * away. */
static bool has_failing_store(const json_t *cluster, const json_t *volume)
{
    return store_is(cluster, volume, HEALTH_FULL) || store_is(cluster, volume, HEALTH_FAILING);
}

static bool has_unhealthy_store(const struct progress *progress, const json_t *cluster)
{
    json_t *volume;
    size_t i;

    json_array_foreach (json_object_get(cluster, "volumes"), i, volume) {
        if (is_watched(progress, volume) &&
            (has_failing_store(cluster, volume) || store_is(cluster, volume, HEALTH_AWAY) ||
             store_is(cluster, volume, HEALTH_HUNG)))
            return true;
    }
    return false;
}

static const json_t *find_blocked(const struct progress *progress, const json_t *cluster)
{
    json_t *volume;
    size_t i;

    json_array_foreach (json_object_get(cluster, "volumes"), i, volume) {
        if (is_watched(progress, volume) &&
            status_json_is(volume, volume_state_names[VOLUME_BLOCKED]) &&
            !has_failing_store(cluster, volume))
            return volume;
    }
    return NULL;
}

static void explain_stall(const struct progress *progress, const json_t *cluster, uint64_t stall_ms,
                          struct failure *failure)
{
    json_t *volume;
    size_t i;

    failure_set(failure, "check the backing store and the daemons' messages");
    json_array_foreach (json_object_get(cluster, "volumes"), i, volume) {
        if (is_watched(progress, volume) && !status_json_is(volume, "ok"))
            failure_set(failure, "volume %s is %s: %s", status_json_text(volume, "name"),
                        status_json_text(volume, "state"), status_json_text(volume, "advice"));
    }
    failure_prefix(failure, "nothing was destaged for %s",
                   duration_text(round_down(stall_ms, 1000)).text);
}

bool progress_poll(struct progress *progress, struct failure *failure)
{
    const struct conf *conf = progress->admin->conf;
    json_t *cluster = cluster_status_collect(progress->admin, NULL);
    const json_t *blocked = find_blocked(progress, cluster);
    uint64_t now_ms = io_now_ms(progress->admin->io);
    uint64_t destaged_bytes = status_json_total(cluster, "destaged_bytes"), stall_ms;
    bool keeps_waiting = true;

    if (!progress->has_polled ||
        destaged_bytes < progress->destaged_bytes) { /* or a node has gone */
        progress->first_destaged_bytes = destaged_bytes;
        progress->started_ms = now_ms;
    }
    if (destaged_bytes != progress->destaged_bytes)
        progress->progress_ms = now_ms;
    if (!blocked)
        progress->unblocked_ms = now_ms;
    if (!has_unhealthy_store(progress, cluster))
        progress->stores_healthy_ms = now_ms;
    stall_ms = now_ms - min_u64(progress->progress_ms, progress->stores_healthy_ms);
    progress->has_polled = true;
    progress->destaged_bytes = destaged_bytes;
    print_progress(progress, status_json_total(cluster, "dirty_bytes"), now_ms);
    /* A node that is restarting looks blocked for a moment. */
    if (now_ms >= progress->unblocked_ms + 2 * conf->lease_ms) {
        keeps_waiting = FAIL(failure, "volume %s is blocked: %s", status_json_text(blocked, "name"),
                             status_json_text(blocked, "advice"));
    } else if (stall_ms >= max_u64(conf->io_timeout_ms, 2 * conf->lease_ms)) {
        explain_stall(progress, cluster, stall_ms, failure);
        keeps_waiting = false;
    }
    json_decref(cluster);
    return keeps_waiting;
}

void progress_end(struct progress *progress)
{
    if (progress->has_printed && progress->is_on_terminal)
        printf("\r\033[K");
}
