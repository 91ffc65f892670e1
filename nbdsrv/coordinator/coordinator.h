/* An authority (conf/coordinator.h) at the server that runs it. It routes its members' messages. */
#pragma once

#include "nbdsrv/coordinator/admin_server.h"
#include "nbdsrv/data/data_links.h"
#include "nbdsrv/state/state.h"

struct authority {
    struct premises *premises;
    struct conf_authority conf;
    struct server_volumes volumes;
    struct members members;
    struct registry registry;
    struct state_guard guard;
    struct data_links data;
    struct operators operators;
};

/* Needs a zeroed one. It has no volumes, no state and no mandate yet. */
void authority_init(struct authority *authority, struct premises *premises,
                    const struct conf_authority *conf, struct state_home *home);

struct server_volume *authority_add_volume(struct authority *authority,
                                           const struct conf_volume *conf, struct backing *backing);

/* Takes up the premises' `state`, whose volumes with streams it must have identified. No earlier
 * run grants a lease after `last_grant_ms`. state_guard_begin() must follow. On failure, nothing
 * has changed. */
bool authority_take_up(struct authority *authority, uint64_t last_grant_ms,
                       struct failure *failure);

/* Only once that state has been saved again, with this run's `lease` in it. */
void authority_set_mandate(struct authority *authority, uint64_t until_ms);

/* Forgets the state, and closes all links and NBD connections. It may take one up again once its
 * stores are idle. */
void authority_depose(struct authority *authority);

/* Welcomes or refuses a control, data or operator link. `absence` says why it has no mandate. */
void authority_visit(struct authority *authority, struct link *link, const struct hello *hello,
                     const char *absence);

/* Adds its volumes. Needs a mandate. */
void authority_report(const struct authority *authority, struct node_status *status);
