/* An authority (conf/coordinator.h) at the server that runs it. It routes its members' messages. */
#pragma once

#include "nbdsrv/coordinator/admin_server.h"
#include "nbdsrv/data/data_links.h"
#include "nbdsrv/state/state.h"

struct coordinator {
    struct server_context *context;
    struct conf_coordinator conf;
    struct server_volumes volumes;
    struct members members;
    struct stream_table table;
    struct state_verifier verifier;
    struct data_links data;
    struct admin_server admin_server;
};

/* Needs a zeroed one. It has no volumes, no state and no mandate yet. */
void coordinator_init(struct coordinator *coordinator, struct server_context *context,
                      const struct conf_coordinator *conf, struct state_backend *backend);

struct server_volume *coordinator_add_volume(struct coordinator *coordinator,
                                             const struct conf_volume *conf,
                                             struct backing *backing);

/* Takes up the premises' `state`, whose volumes with streams it must have identified. No earlier
 * run grants a lease after `last_grant_ms`. state_verifier_begin() must follow. On failure, nothing
 * has changed. */
bool coordinator_take_up(struct coordinator *coordinator, uint64_t last_grant_ms,
                         struct failure *failure);

/* Only once that state has been saved again, with this run's `lease` in it. */
void coordinator_set_leader_lease(struct coordinator *coordinator, uint64_t until_ms);

/* Forgets the state, and closes all links and NBD connections. It may take one up again once its
 * stores are idle. */
void coordinator_depose(struct coordinator *coordinator);

/* Welcomes or refuses a control, data or operator link. `absence` says why it has no mandate. */
void coordinator_take_link(struct coordinator *coordinator, struct link *link,
                           const struct hello *hello, const char *absence);

/* Adds its volumes. Needs a mandate. */
void coordinator_report(const struct coordinator *coordinator, struct node_status *status);
