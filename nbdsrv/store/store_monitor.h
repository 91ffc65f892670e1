/*
 * Derives the health of one backing store from its connection and the results of its ops.
 *
 * A failed block counts as a fault until an op on it succeeds. If nothing else retries the block,
 * the monitor does. It reads the block and, after a failed write, also writes the same bytes back.
 */
#pragma once

#include "cluster/status.h"
#include "nbdsrv/store/store.h"

enum {
    STORE_MONITOR_FAULTS_MAX = 16
};

struct block_fault {
    uint64_t first_block, blocks; /* `blocks` has a bit for each from `first_block` on */
};

struct block_faults {
    int result; /* of the last failure */
    uint64_t last_ms;
    size_t count;
    struct block_fault all[STORE_MONITOR_FAULTS_MAX];
};

struct store_monitor {
    /* Optional, set by the user. Sets `health` for a fault that the ops do not reveal. */
    void (*examine)(void *user, struct health *health);
    void *user;
    struct io_task review; /* the user schedules it when such a fault may have changed */

    struct store *store;
    const struct conf_volume *volume;
    uint64_t lease_ms;
    struct block_faults reads, writes, flushes; /* a flush counts as block 0 */
    enum health_state logged_state;
    struct io_timer tick;
    struct diag_limit warning_limit;

    struct op probe;
    bool is_probing, rewrites, is_overtaken;
    uint64_t probe_began_ms, probe_due_ms;
};

void store_monitors_reserve_pages(struct page_pool *pages, size_t volume_capacity);

/* `monitor` must be zeroed. It uses at most one op and one page at a time. */
void store_monitor_init(struct store_monitor *monitor, struct store *store,
                        const struct conf_volume *volume, uint64_t lease_ms);

/* Call this when the backing store has completed an op. */
void store_monitor_note_result(struct store_monitor *monitor, const struct op *op, int result);

/* Call this when the range is about to change, or may have changed. */
void store_monitor_note_change(struct store_monitor *monitor, struct range range);

/* Clears the faults, for a store that has been replaced or abandoned. */
void store_monitor_forget(struct store_monitor *monitor);

/* Adds the store's health to `status`, and the volume state that results from it. */
void store_monitor_report(const struct store_monitor *monitor, struct node_status *status);
