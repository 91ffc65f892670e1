#include "ctl/common/progress.h"

#include "base/units.h"
#include "ctl/common/cluster_status.h"

#include <stdio.h>
#include <unistd.h>

enum {
    LINE_EVERY_MS = 2000
};

void watch_begin(struct watch *watch, struct asker *asker, const char *volume)
{
    uint64_t now_ms = io_now_ms(asker->io);

    *watch = (struct watch){.asker = asker,
                            .volume = volume,
                            .is_on_terminal = isatty(STDOUT_FILENO),
                            .started_ms = now_ms,
                            .progress_ms = now_ms,
                            .unblocked_ms = now_ms,
                            .stores_well_ms = now_ms};
}

static void print_progress(struct watch *watch, uint64_t dirty_bytes, uint64_t now_ms)
{
    uint64_t done_bytes = watch->destaged_bytes - watch->first_destaged_bytes;
    uint64_t rate = done_bytes * 1000 / max_u64(now_ms - watch->started_ms, 1);

    if (!watch->is_on_terminal && now_ms < watch->printed_ms + LINE_EVERY_MS)
        return;
    printf("%s%s dirty", watch->is_on_terminal ? "\r\033[K" : "", size_text(dirty_bytes).text);
    if (rate)
        printf(", %s/s, about %s left", size_text(rate).text,
               duration_text(round_up(dirty_bytes * 1000 / rate, 1000)).text);
    if (!watch->is_on_terminal)
        printf("\n");
    fflush(stdout);
    watch->printed_ms = now_ms;
    watch->has_printed = true;
}

static bool is_watched(const struct watch *watch, const json_t *volume)
{
    return !watch->volume[0] || strcmp(watch->volume, survey_text(volume, "name")) == 0;
}

static bool store_is(const json_t *survey, const json_t *volume, enum health_state state)
{
    return survey_is(survey_find_health(survey_find(survey, "nodes", survey_text(volume, "server")),
                                        HEALTH_OF_STORE, survey_text(volume, "name")),
                     health_state_names[state]);
}

/* Destage goes on trying such a store, so it gets as long as one that is away. */
static bool has_failing_store(const json_t *survey, const json_t *volume)
{
    return store_is(survey, volume, HEALTH_FULL) || store_is(survey, volume, HEALTH_FAILING);
}

static bool has_sick_store(const struct watch *watch, const json_t *survey)
{
    json_t *volume;
    size_t i;

    json_array_foreach (json_object_get(survey, "volumes"), i, volume) {
        if (is_watched(watch, volume) &&
            (has_failing_store(survey, volume) || store_is(survey, volume, HEALTH_AWAY) ||
             store_is(survey, volume, HEALTH_HUNG)))
            return true;
    }
    return false;
}

static const json_t *find_blocked(const struct watch *watch, const json_t *survey)
{
    json_t *volume;
    size_t i;

    json_array_foreach (json_object_get(survey, "volumes"), i, volume) {
        if (is_watched(watch, volume) && survey_is(volume, volume_state_names[VOLUME_BLOCKED]) &&
            !has_failing_store(survey, volume))
            return volume;
    }
    return NULL;
}

static void explain_stall(const struct watch *watch, const json_t *survey, uint64_t stall_ms,
                          struct failure *failure)
{
    json_t *volume;
    size_t i;

    failure_set(failure, "check the backing store and the daemons' messages");
    json_array_foreach (json_object_get(survey, "volumes"), i, volume) {
        if (is_watched(watch, volume) && !survey_is(volume, "ok"))
            failure_set(failure, "volume %s is %s: %s", survey_text(volume, "name"),
                        survey_text(volume, "state"), survey_text(volume, "advice"));
    }
    failure_prefix(failure, "nothing was destaged for %s",
                   duration_text(round_down(stall_ms, 1000)).text);
}

bool watch_look(struct watch *watch, struct failure *failure)
{
    const struct conf *conf = watch->asker->conf;
    json_t *survey = survey_take(watch->asker, NULL);
    const json_t *blocked = find_blocked(watch, survey);
    uint64_t now_ms = io_now_ms(watch->asker->io);
    uint64_t destaged_bytes = survey_total(survey, "destaged_bytes"), stall_ms;
    bool has_hope = true;

    if (!watch->has_looked || destaged_bytes < watch->destaged_bytes) { /* or a node has gone */
        watch->first_destaged_bytes = destaged_bytes;
        watch->started_ms = now_ms;
    }
    if (destaged_bytes != watch->destaged_bytes)
        watch->progress_ms = now_ms;
    if (!blocked)
        watch->unblocked_ms = now_ms;
    if (!has_sick_store(watch, survey))
        watch->stores_well_ms = now_ms;
    stall_ms = now_ms - min_u64(watch->progress_ms, watch->stores_well_ms);
    watch->has_looked = true;
    watch->destaged_bytes = destaged_bytes;
    print_progress(watch, survey_total(survey, "dirty_bytes"), now_ms);
    /* A node that is restarting looks blocked for a moment. */
    if (now_ms >= watch->unblocked_ms + 2 * conf->lease_ms) {
        has_hope = FAIL(failure, "volume %s is blocked: %s", survey_text(blocked, "name"),
                        survey_text(blocked, "advice"));
    } else if (stall_ms >= max_u64(conf->io_timeout_ms, 2 * conf->lease_ms)) {
        explain_stall(watch, survey, stall_ms, failure);
        has_hope = false;
    }
    json_decref(survey);
    return has_hope;
}

void watch_end(struct watch *watch)
{
    if (watch->has_printed && watch->is_on_terminal)
        printf("\r\033[K");
}
