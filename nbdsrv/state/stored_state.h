/* A coordinator's durable state in decoded form, as an earlier run saved it. See state.h. */
#pragma once

#include "cluster/messages/replica_set.h"
#include "cluster/messages/volume_info.h"
#include "conf/conf.h"
#include "nbdsrv/coordinator/writer/writer_record.h"

struct stored_volume {
    struct volume_info info;
    char backing[CONF_PATH_BYTES]; /* as the config wrote it */
    bool has_streams;
    struct writer_record writer;
};

/* If there was no earlier run, all fields but the two arrays are zero. */
struct stored_state {
    uint64_t cluster_id, last_id, lease_ms;
    struct stored_volume *volumes;
    struct replica_set *replica_sets;
    size_t volume_count, replica_set_count;
};
