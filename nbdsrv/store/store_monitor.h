/*
 * The health of one backing store, from its connection and the results of its ops.
 *
 * A block that has failed counts until an op on it succeeds. If nobody else tries it again, the
 * monitor does: it reads the block, and after a failed write also writes the same bytes back.
 */
#pragma once

#include "cluster/status.h"
#include "nbdsrv/store/store.h"

enum {
    STORE_MONITOR_FAULTS_MAX = 16
};

struct block_fault {
    uint64_t first_block, blocks; /* a bit for each, from that one on */
};

struct block_faults {
    int result; /* the last */
    uint64_t last_ms;
    size_t count;
    struct block_fault all[STORE_MONITOR_FAULTS_MAX];
};

struct store_monitor {
    /* The user's, and optional. Sets `health` for a fault that ops do not show. */
    void (*examine)(void *user, struct health *health);
    void *user;
    struct io_task review; /* for the user to run when that may have changed */

    struct store *store;
    const struct conf_volume *volume;
    uint64_t lease_ms;
    struct block_faults reads, writes, flushes; /* a flush counts as block 0 */
    enum health_state logged_state;
    struct io_timer tick;
    struct diag_limit complaints;

    struct op probe;
    bool is_probing, rewrites, is_overtaken;
    uint64_t probe_began_ms, probe_due_ms;
};

void store_monitors_reserve_pages(struct page_pool *pages, size_t volume_capacity);

/* Needs a zeroed one. It takes one op and one page at a time. */
void store_monitor_init(struct store_monitor *monitor, struct store *store,
                        const struct conf_volume *volume, uint64_t lease_ms);

/* The backing store has answered an op. */
void store_monitor_note_result(struct store_monitor *monitor, const struct op *op, int result);

/* The range is about to change, or may have. */
void store_monitor_note_change(struct store_monitor *monitor, struct range range);

/* For a store that has been replaced, or given up. */
void store_monitor_forget(struct store_monitor *monitor);

/* Adds the store's health, and the state in which that leaves the volume. */
void store_monitor_report(const struct store_monitor *monitor, struct node_status *status);
