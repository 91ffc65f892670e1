/*
 * The sending side of a repair (repair.h). A donor calls the heir and waits. If the heir asks, the
 * donor sends all that its copy has.
 */
#pragma once

#include "cluster/dialer.h"
#include "conf/conf.h"
#include "logging/stream/stream_sender.h"

enum repair_source_state {
    REPAIR_SOURCE_WAITING, /* for a link, and for the heir's request; a lost link leads back here */
    REPAIR_SOURCE_ASKED,   /* it waits until its copy is logged */
    REPAIR_SOURCE_SENDING,
    REPAIR_SOURCE_DONE,
};

struct repair_source {
    enum repair_source_state state;
    struct stream *stream;
    uint64_t epoch; /* the roster's */
    bool must_seal;
    struct dialer dialer;
    struct io_task pump;
    struct stream_sender sender;
};

/* With `must_seal`, it first logs what the copy has in RAM alone. */
void repair_source_start(struct repair_source *repair_source, struct stream *stream,
                         const struct replica_set *replica_set, bool must_seal,
                         struct link_pool *links, const struct hello *self,
                         const struct conf_node *promoted);
void repair_source_stop(struct repair_source *repair_source);
