/* Serves deferctl's requests to a coordinator: status, reload, drain, discard, accept, cache drop,
 * move and unfence. Each link carries one request at a time. */
#pragma once

#include "nbdsrv/server_context.h"
#include "nbdsrv/state/state_verifier.h"

enum {
    ADMIN_CONNECTIONS_MAX = 32
};

struct admin_server {
    struct stream_table *table;
    struct state_verifier *verifier;
    struct reporter *reporter;
    struct io_task pump; /* the user schedules it when streams or members have changed */

    struct list all;
    struct pool pool;
    uint64_t last_id;
    struct io_timer tick;
};

void admin_server_init(struct admin_server *admin_server, struct state_verifier *verifier,
                       struct reporter *reporter);

/* Welcomes or refuses a LINK_ADMIN. */
void admin_server_take_link(struct admin_server *admin_server, struct link *link);

/* These two take replies from the stream's primary. */
void admin_server_take_drained(struct admin_server *admin_server, struct open_stream *stream,
                               const struct drained_message *drained);
void admin_server_take_discarded(struct admin_server *admin_server, struct open_stream *stream,
                                 const struct discarded_message *discarded);
