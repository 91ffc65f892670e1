/* Builds the status report that a node sends to deferctl. */
#pragma once

#include "base/volume_stats.h"
#include "cluster/component_health.h"
#include "cluster/link.h"

#include <jansson.h>

/* From best to worst. */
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
    uint64_t read_disk_cache_blocks; /* these are part of `read_local_blocks` */
    uint64_t disk_cache_admitted_bytes, disk_cache_written_bytes;
    uint64_t disk_cache_skipped_blocks, disk_cache_errors;
};

struct node_status {
    const char *name;
    bool is_server;
    const char *keeper; /* or NULL */
    bool is_protected;
    uint64_t dirty_bytes, unlogged_bytes, kept_bytes, oldest_dirty_ms;
    uint64_t log_used_bytes, log_capacity_bytes;
    const char *disk_cache_state; /* NULL without a disk cache */
    uint64_t disk_cache_used_bytes, disk_cache_capacity_bytes;
    uint32_t layout_digest, settings_digest; /* see conf/status_digest.h */
    struct counters counters;
    const struct io_stats *stats; /* one for each kind */
    /* What the calls below have added. */
    json_t *volumes, *volume_stats, *devices, *health, *waiting, *warnings;
};

/* Adds one node's view of a volume. deferctl shows the worst state that any node reports. `size` is
 * 0 and `advice` is NULL if the node has none to report. */
void status_add_volume(struct node_status *status, const char *name, uint64_t size,
                       enum volume_state state, const char *advice);

/* Adds a server's view of a volume that it may serve. Only the server that `serves` the volume
 * knows its state. */
void status_add_server_volume(struct node_status *status, const char *name, uint64_t size,
                              bool serves, enum volume_state state, const char *advice);

/* Adds the keys of `facts` to the view that was added last, and frees `facts`. */
void status_extend_volume(struct node_status *status, json_t *facts);

/* `advice` is NULL if the device is healthy. */
void status_add_device(struct node_status *status, unsigned index, const char *volume,
                       const char *state, const char *advice);

/* If several reports have the same kind and name, the first that is not ok is kept. */
void status_add_health(struct node_status *status, enum health_kind kind, const char *name,
                       const struct health *health);

/* How many NBD requests for the volume wait at this node. */
void status_add_waiting(struct node_status *status, const char *volume, uint64_t count);

/* Adds to this node's figures for the volume. A volume whose figures are all 0 is left out. */
void status_add_volume_stats(struct node_status *status, const char *volume,
                             const struct volume_stats *stats);

/* Adds a warning for the operator. The cluster still counts as healthy. */
void status_add_warning(struct node_status *status, const char *format, ...) PRINTF(2, 3);

/* Returns {"node", "volumes", "waiting", "warnings"}. The result owns everything that was added. */
json_t *status_to_json(struct node_status *status);

/* Frees what was added, for a caller that wants only the numbers. */
void status_free(struct node_status *status);

/* Replies to MESSAGE_STATUS with the result of status_to_json(), and frees that. */
void status_send(struct link *link, json_t *status);

/* Answers a command of deferctl. The text may have any length. */
void status_reply(struct link *link, int result, const char *text);

/* Returns a JSON string. If the text is not valid UTF-8, its non-ASCII bytes become '?'. */
json_t *status_string(const char *text);
