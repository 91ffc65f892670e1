/* Runs a coordinator (conf/coordinator.h) on a server, and routes its members' messages. */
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

/* `coordinator` must be zeroed. It starts with no volumes, no state and no leader lease. */
void coordinator_init(struct coordinator *coordinator, struct server_context *context,
                      const struct conf_coordinator *conf, struct state_backend *backend);

struct server_volume *coordinator_add_volume(struct coordinator *coordinator,
                                             const struct conf_volume *conf,
                                             struct backing *backing);

/* Call this after a reload. */
void coordinator_follow_conf(struct coordinator *coordinator);

/*
 * Loads the server context's `state`. Each volume that has streams in that state must have been
 * through server_volume_identify(). No earlier run grants a lease after `last_grant_ms`. Call
 * state_verifier_begin() next. On failure, nothing has changed.
 */
bool coordinator_load_state(struct coordinator *coordinator, uint64_t last_grant_ms,
                            struct failure *failure);

/* Call this only after the loaded state has been saved again, with this run's `lease` in it. */
void coordinator_set_leader_lease(struct coordinator *coordinator, uint64_t until_ms);

/* Forgets the state, and closes all links and NBD connections. The coordinator may load a state
 * again once its stores are idle. */
void coordinator_depose(struct coordinator *coordinator);

/* Welcomes or refuses a control, data or admin link. `absence` is the reason to give if the
 * coordinator has no leader lease. */
void coordinator_take_link(struct coordinator *coordinator, struct link *link,
                           const struct hello *hello, const char *absence);

/* Adds the coordinator's volumes to `status`. It must hold the leader lease. */
void coordinator_report(const struct coordinator *coordinator, struct node_status *status);
