/* An authority's durable state, as an earlier run has left it. state.h reads and writes it. */
#pragma once

#include "cluster/messages/replica_set.h"
#include "cluster/messages/volume_info.h"
#include "conf/conf.h"

struct stored_volume {
    struct volume_info info;
    char backing[CONF_PATH_BYTES]; /* as the config wrote it */
    bool has_streams;
};

/* What an earlier run has left; all zero after none, but for its room. */
struct stored_state {
    uint64_t cluster_id, last_id, lease_ms;
    struct stored_volume *volumes;
    struct replica_set *replica_sets;
    size_t volume_count, replica_set_count;
};
