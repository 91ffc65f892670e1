#include "nbdsrv/coordinator/accept.h"

#include "nbdsrv/store/store_verifier.h"

#include <errno.h>

int accept_state(struct state_verifier *verifier, struct failure *outcome)
{
    const struct server_volumes *volumes = verifier->table->volumes;
    int result = state_verifier_accept(verifier, outcome);

    for (size_t i = 0; result == 0 && i < volumes->count; i++) {
        server_volume_drop_caches(&volumes->all[i], "the operator has accepted another state");
        if (volumes->all[i].verifier)
            store_verifier_accept_former_mark(volumes->all[i].verifier);
    }
    return result;
}

int accept_store(struct state_verifier *verifier, const char *name, struct failure *outcome)
{
    const struct server_volumes *volumes = verifier->table->volumes;

    for (const struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        /* On Ceph, the state is stored beside the image, so accepting it accepts the store. */
        if (!at->verifier && strcmp(at->conf->name, name) == 0)
            return accept_state(verifier, outcome);
        if (strcmp(at->conf->name, name) != 0)
            continue;
        if (!trust_is_disputed(&verifier->trust))
            return store_verifier_accept(at->verifier, outcome);
        failure_set(outcome, "nothing was changed, as the server's state is in doubt too; see "
                             "`deferctl status`");
        return -ENOENT;
    }
    failure_set(outcome, "the server's config does not have that name");
    return -ENOENT;
}
