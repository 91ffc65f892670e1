/*
 * Generates the workloads for comparing policies. A workload is one sequence of single-block reads
 * and writes for all clients.
 */
#pragma once

#include "base/error_text.h"

enum {
    WORKLOAD_CLIENTS_MAX = 256
};

struct access {
    uint32_t block; /* numbered across all volumes */
    uint16_t client;
    bool is_write;
};

/* Volume 0 is shared. Client N may have volume N + 1 to itself. */
struct workload {
    size_t client_count;
    uint64_t cache_bytes, server_cache_bytes;
    uint32_t shared_blocks, private_blocks;
    size_t private_count;
    bool has_writes;

    struct access *accesses; /* the caller frees them */
    size_t count, capacity;
    size_t warm_up_count; /* this many accesses at the start are not measured */
};

/* Where the measured reads were served. */
struct hits {
    uint64_t local, peer, server, disk;
};

/* The caller sets the first three fields. `name` is boot, idle, busy, mixed or shared. */
bool workload_generate(struct workload *workload, const char *name, struct failure *failure);

/* Like workload_generate(), but from a trace. One client replays it, and the others are idle. */
bool workload_from_trace(struct workload *workload, const char *path, struct failure *failure);

static inline size_t workload_block_count(const struct workload *workload)
{
    return workload->shared_blocks + workload->private_count * workload->private_blocks;
}
