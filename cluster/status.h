/* What a node tells deferctl about itself. */
#pragma once

#include "base/io_stats.h"
#include "cluster/health.h"
#include "cluster/link.h"

#include <jansson.h>

/* In the order of how bad they are. */
enum volume_state {
    VOLUME_OK,
    VOLUME_DEGRADED,
    VOLUME_RECOVERING,
    VOLUME_BLOCKED,
};

extern const char *const volume_state_names[VOLUME_BLOCKED + 1];

/* Since the process started. */
struct counters {
    uint64_t read_local_blocks, read_peer_blocks, read_server_blocks, forwarded_blocks;
    uint64_t peer_lookups, server_reads;
    uint64_t segments_written, segments_collected, log_bytes;
    uint64_t destaged_bytes, recovered_blocks, messages_received;
};

struct node_status {
    const char *name;
    bool is_server;
    const char *keeper; /* or NULL */
    bool is_protected;
    uint64_t dirty_bytes, unlogged_bytes, kept_bytes, oldest_dirty_ms;
    uint64_t log_used_bytes, log_capacity_bytes;
    uint32_t layout_digest, settings_digest; /* see conf/digest.h */
    struct counters counters;
    const struct io_stats *stats;                            /* one for each kind */
    json_t *volumes, *devices, *health, *waiting, *warnings; /* what the calls below have added */
};

/* One node's view of a volume. deferctl keeps the worst state. `size` is 0 and `advice` NULL if
 * the node has nothing to say on them. */
void status_add_volume(struct node_status *status, const char *name, uint64_t size,
                       enum volume_state state, const char *advice);

/* A server's view of a volume that it may serve. Only one that `serves` it knows its state. */
void status_add_server_volume(struct node_status *status, const char *name, uint64_t size,
                              bool serves, enum volume_state state, const char *advice);

/* `advice` is NULL if it is well. */
void status_add_device(struct node_status *status, unsigned index, const char *volume,
                       const char *state, const char *advice);

/* Of several reports on one thing, the first that is not ok counts. */
void status_add_health(struct node_status *status, enum health_kind kind, const char *name,
                       const struct health *health);

/* How many NBD requests for the volume wait at this node. */
void status_add_waiting(struct node_status *status, const char *volume, uint64_t count);

/* Something that the operator should know, and that leaves the cluster healthy. */
void status_add_warning(struct node_status *status, const char *format, ...) PRINTF(2, 3);

/* Returns {"node", "volumes", "waiting", "warnings"}, which takes over what was added. */
json_t *status_to_json(struct node_status *status);

/* Frees what was added, for a caller that wants only the numbers. */
void status_free(struct node_status *status);

/* Answers MESSAGE_STATUS with that, and frees it. */
void status_send(struct link *link, json_t *status);

/* From a node's object. What is missing is 0. */
struct io_stats status_read_io_stats(const json_t *node, enum io_stats_kind kind);

/* Answers a command of deferctl. The text may have any length. */
void status_reply(struct link *link, int result, const char *text);

/* A JSON string, even if the text is not UTF-8. */
json_t *status_string(const char *text);
