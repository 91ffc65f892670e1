#include "ctl/ctl.h"
#include "ctl/watch.h"

#include <errno.h>
#include <stdio.h>

int ctl_drain(struct invocation *call)
{
    const struct conf_node *server = conf_server(&call->conf);
    const char *volume = call->argument_count ? call->arguments[0] : "";
    struct failure failure;
    struct watch watch;
    struct query query;
    bool is_drained;

    if (call->argument_count && !conf_find_volume(&call->conf, volume))
        cli_misuse(&call->cli, "the config has no volume \"%s\"", volume);
    query_start(&query, &call->asker, server, MESSAGE_DRAIN, volume);
    watch_begin(&watch, &call->asker, volume);
    while (!asker_wait(&call->asker, &query, 1, WATCH_EVERY_MS) && watch_look(&watch, &failure))
        continue;
    watch_end(&watch);
    is_drained = query.is_done && query.result == 0;
    if (query.result == -ENOTCONN)
        failure_set(&failure, "no answer from server %s at %s: %s", server->name,
                    server->address.text, query.text);
    else if (query.result < 0)
        failure_set(&failure, "%s", query.text);
    query_free(&query);
    if (!is_drained)
        return cli_fail(&call->cli, "cannot drain: %s", failure.text);
    printf("Drained: every write answered before this is durable on the backing store.\n");
    return 0;
}
