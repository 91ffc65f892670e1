/*
 * The sending side of a repair (gap_repair.h). A repair source connects to the promoted keeper and
 * waits. On request, it sends everything that its replica has.
 */
#pragma once

#include "cluster/dialer.h"
#include "conf/conf.h"
#include "logging/stream/stream_sender.h"

enum repair_source_state {
    /* Waits for a link and for the request. A lost link leads back to this state. */
    REPAIR_SOURCE_WAITING,
    REPAIR_SOURCE_ASKED, /* waits until its replica is logged */
    REPAIR_SOURCE_SENDING,
    REPAIR_SOURCE_DONE,
};

struct repair_source {
    enum repair_source_state state;
    struct stream *stream;
    uint64_t epoch; /* of the replica set */
    bool must_seal;
    struct dialer dialer;
    struct io_task pump;
    struct stream_sender sender;
};

/* With `must_seal`, it first logs the data that the replica has only in RAM. */
void repair_source_start(struct repair_source *repair_source, struct stream *stream,
                         const struct replica_set *replica_set, bool must_seal,
                         struct link_pool *links, const struct hello *self,
                         const struct conf_node *promoted);
void repair_source_stop(struct repair_source *repair_source);
