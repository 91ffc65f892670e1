#include "ctl/ctl.h"
#include "ctl/petition.h"
#include "ctl/watch.h"

#include <stdio.h>

int ctl_drain(struct invocation *call)
{
    const char *volume = call->argument_count ? call->arguments[0] : "";
    struct petition petition;
    struct failure failure;
    struct watch watch;
    bool is_done, is_drained;

    if (call->argument_count && !conf_find_volume(&call->conf, volume))
        cli_misuse(&call->cli, "the config has no volume \"%s\"", volume);
    petition_start(&petition, &call->asker, MESSAGE_DRAIN, volume);
    watch_begin(&watch, &call->asker, volume);
    while (!(is_done = petition_wait(&petition, WATCH_EVERY_MS)) && watch_look(&watch, &failure))
        continue;
    watch_end(&watch);
    is_drained = is_done && !petition.has_failed;
    if (petition.has_failed)
        failure = petition.failure;
    petition_free(&petition);
    if (!is_drained)
        return cli_fail(&call->cli, "cannot drain: %s", failure.text);
    printf("Drained: every write answered before this is durable on the backing store.\n");
    return 0;
}
