#include "ctl/common/admin_request.h"
#include "ctl/common/cluster_status.h"
#include "ctl/common/progress.h"
#include "ctl/ctl.h"

#include <stdio.h>
#include <stdlib.h>

/* No stream of the server's accounts for the dirty data of a client that it refuses. */
static bool check_refused(struct invocation *call, const char *name, struct failure *failure)
{
    const struct conf *conf = &call->conf;
    bool *skipped = calloc(conf_node_count(conf), sizeof *skipped), is_clean = true;
    json_t *survey, *node;
    size_t i;

    ASSERT(skipped);
    memset(skipped, true, conf->server_count);
    survey = survey_take(&call->asker, skipped);
    json_array_foreach (json_object_get(survey, "nodes"), i, node) {
        for (const struct conf_volume *at = conf->volumes; at < conf->volumes + conf->volume_count;
             at++) {
            const json_t *link =
                survey_find_health(node, HEALTH_OF_LINK, conf_server(conf, at->server_id)->name);

            if ((!name[0] || strcmp(name, at->name) == 0) && survey_number(node, "dirty_bytes") &&
                survey_is(link, health_state_names[HEALTH_REFUSED]))
                is_clean = FAIL(failure, "%s has dirty data, but %s", survey_text(node, "name"),
                                survey_text(link, "advice"));
        }
    }
    json_decref(survey);
    free(skipped);
    return is_clean;
}

int ctl_drain(struct invocation *call)
{
    const char *volume = call->argument_count ? call->arguments[0] : "";
    struct petition petition;
    struct failure failure;
    struct watch watch;
    bool is_done, is_drained;

    if (call->argument_count && !conf_find_volume(&call->conf, volume))
        cli_misuse(&call->cli, "the config has no volume \"%s\"", volume);
    petition_start(&petition, &call->asker, MESSAGE_ADMIN_DRAIN, volume);
    watch_begin(&watch, &call->asker, volume);
    while (!(is_done = petition_wait(&petition, WATCH_EVERY_MS)) && watch_look(&watch, &failure))
        continue;
    watch_end(&watch);
    is_drained = is_done && !petition.has_failed && check_refused(call, volume, &failure);
    if (petition.has_failed)
        failure = petition.failure;
    petition_free(&petition);
    if (!is_drained)
        return cli_fail(&call->cli, "cannot drain: %s", failure.text);
    printf("Drained: every write answered before this is durable on the backing store.\n");
    return 0;
}
