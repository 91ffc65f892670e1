#include "nbdsrv/coordinator/accept.h"

#include "nbdsrv/store/store_verifier.h"

#include <errno.h>

int acceptance_of_state(struct state_guard *guard, struct failure *outcome)
{
    const struct server_volumes *volumes = guard->registry->volumes;
    int result = state_guard_accept(guard, outcome);

    for (size_t i = 0; result == 0 && i < volumes->count; i++) {
        if (volumes->all[i].guard)
            store_guard_accept_former_mark(volumes->all[i].guard);
    }
    return result;
}

int acceptance_of_store(struct state_guard *guard, const char *name, struct failure *outcome)
{
    const struct server_volumes *volumes = guard->registry->volumes;

    for (const struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        /* On Ceph, the state lies beside the image, and stands for it. */
        if (!at->guard && strcmp(at->conf->name, name) == 0)
            return acceptance_of_state(guard, outcome);
        if (strcmp(at->conf->name, name) != 0)
            continue;
        if (!trust_is_disputed(&guard->trust))
            return store_guard_accept(at->guard, outcome);
        failure_set(outcome, "nothing was changed, as the server's state is in doubt too; see "
                             "`deferctl status`");
        return -ENOENT;
    }
    failure_set(outcome, "the server's config does not have that name");
    return -ENOENT;
}
