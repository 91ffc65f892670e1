/* deferctl's links to an authority: status, reload, drain, discard and accept. Each has one request
 * at a time. */
#pragma once

#include "nbdsrv/server_context.h"
#include "nbdsrv/state/state_verifier.h"

enum {
    OPERATORS_MAX = 32
};

struct operators {
    struct registry *registry;
    struct state_guard *guard;
    struct reporter *reporter;
    struct io_task pump; /* for the owner to run when streams or members have changed */

    struct list all;
    struct pool pool;
    uint64_t last_id;
    struct io_timer tick;
};

void operators_init(struct operators *operators, struct state_guard *guard,
                    struct reporter *reporter);

/* Welcomes or refuses a LINK_OPERATOR. */
void operators_visit(struct operators *operators, struct link *link);

/* From the stream's owner. */
void operators_take_drained(struct operators *operators, struct open_stream *stream,
                            const struct drained_message *drained);
void operators_take_discarded(struct operators *operators, struct open_stream *stream,
                              const struct discarded_message *discarded);
