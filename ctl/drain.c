#include "ctl/common/admin_request.h"
#include "ctl/common/cluster_status.h"
#include "ctl/common/progress.h"
#include "ctl/ctl.h"

#include <stdio.h>
#include <stdlib.h>

/* Fails if a client that the server refuses has dirty data. The server has no stream for that data,
 * so the drain does not cover it. */
static bool check_refused(struct invocation *call, const char *name, struct failure *failure)
{
    const struct conf *conf = &call->conf;
    bool *skipped = calloc(conf_node_count(conf), sizeof *skipped), is_clean = true;
    json_t *cluster, *node;
    size_t i;

    ASSERT(skipped);
    memset(skipped, true, conf->server_count);
    cluster = cluster_status_collect(&call->admin, skipped);
    json_array_foreach (json_object_get(cluster, "nodes"), i, node) {
        for (const struct conf_volume *at = conf->volumes; at < conf->volumes + conf->volume_count;
             at++) {
            const json_t *link = status_json_find_health(node, HEALTH_OF_LINK,
                                                         conf_server(conf, at->server_id)->name);

            if ((!name[0] || strcmp(name, at->name) == 0) &&
                status_json_number(node, "dirty_bytes") &&
                status_json_is(link, health_state_names[HEALTH_REFUSED]))
                is_clean = FAIL(failure, "%s has dirty data, but %s",
                                status_json_text(node, "name"), status_json_text(link, "advice"));
        }
    }
    json_decref(cluster);
    free(skipped);
    return is_clean;
}

int ctl_drain(struct invocation *call)
{
    const char *volume = call->argument_count ? call->arguments[0] : "";
    struct admin_request request;
    struct failure failure;
    struct progress progress;
    bool is_done, is_drained;

    if (call->argument_count && !conf_find_volume(&call->conf, volume))
        cli_misuse(&call->cli, "the config has no volume \"%s\"", volume);
    admin_request_start(&request, &call->admin, MESSAGE_ADMIN_DRAIN, volume);
    progress_begin(&progress, &call->admin, volume);
    while (!(is_done = admin_request_wait(&request, PROGRESS_EVERY_MS)) &&
           progress_poll(&progress, &failure))
        continue;
    progress_end(&progress);
    is_drained = is_done && !request.has_failed && check_refused(call, volume, &failure);
    if (request.has_failed)
        failure = request.failure;
    admin_request_free(&request);
    if (!is_drained)
        return cli_fail(&call->cli, "cannot drain: %s", failure.text);
    printf("Drained: every write acknowledged so far is durable on the backing store.\n");
    return 0;
}
