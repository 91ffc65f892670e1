/*
 * The sending side of a repair (repair.h). A donor calls the heir and waits. If the heir asks, the
 * donor sends all that its copy has.
 */
#pragma once

#include "cluster/dialer.h"
#include "conf/conf.h"
#include "logging/stream/stream_sender.h"

enum donor_state {
    DONOR_WAITING, /* for a link, and for the heir's request; a lost link leads back here */
    DONOR_ASKED,   /* it waits until its copy is logged */
    DONOR_SENDING,
    DONOR_DONE,
};

struct donor {
    enum donor_state state;
    struct stream *stream;
    uint64_t heir_epoch; /* the roster's */
    bool must_seal;
    struct dialer dialer;
    struct io_task pump;
    struct fill fill;
};

/* With `must_seal`, it first logs what the copy has in RAM alone. */
void donor_start(struct donor *donor, struct stream *stream, const struct roster *roster,
                 bool must_seal, struct link_pool *links, const struct hello *self,
                 const struct conf_node *heir);
void donor_stop(struct donor *donor);
