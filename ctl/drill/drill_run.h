/*
 * Runs one drill scenario, with its scratch cluster, load, oracle and timeline. Scenarios are built
 * from the steps below. After a failure, each step does nothing.
 */
#pragma once

#include "ctl/drill/load.h"
#include "ctl/drill/scratch_cluster.h"

#include <jansson.h>

#define DRILL_RUN_VOLUME "vol0"
#define DRILL_RUN_VOLUME_BYTES (32 * MIB)
#define DRILL_RUN_PART_BYTES (DRILL_RUN_VOLUME_BYTES / SCRATCH_NODES_MAX / MIB * MIB)
#define NOTHING_LOST "no acknowledged write is lost"

enum {
    DRILL_RUN_MOMENTS_MAX = 16
};

/* What a scenario needs beyond the plain cluster. */
enum drill_feature {
    DRILL_PLAIN,
    DRILL_DISK_CACHES,
    DRILL_ONE_WRITER,
};

struct moment {
    const char *event; /* such as fault, detection, takeover, first I/O or drained */
    uint64_t after_ms; /* since the first fault */
    char text[200];
};

struct drill_run {
    /* Set by the caller. */
    struct mode mode;
    uint64_t seed;
    const char *parent_folder;
    void (*report)(const struct moment *moment); /* optional; called for each new event */

    bool has_failed;
    struct failure failure;
    const char *promise; /* what the mode guarantees for this fault */
    struct oracle_audit audit;
    size_t moment_count;
    struct moment moments[DRILL_RUN_MOMENTS_MAX];

    struct scratch scratch;
    struct oracle oracle;
    struct load load;
    uint32_t last_writer;
    uint64_t fault_ms, status_ms;
    json_t *cluster; /* the latest cluster status */
    bool is_detected, is_taken_over;
    char keeper_before[NAME_BYTES];
};

/* Starts a server and `client_count` clients. */
void drill_run_begin(struct drill_run *run, size_t client_count, enum drill_feature feature);
void drill_run_end(struct drill_run *run);

void drill_run_fail(struct drill_run *run, const char *format, ...) PRINTF(2, 3);

/* Adds an event to the timeline. The first event is the fault, and times count from it. */
void drill_run_note(struct drill_run *run, const char *event, const char *format, ...) PRINTF(3, 4);

/* Starts a load through the node. Returns once `count` writes are acknowledged, with more in
 * flight. The earlier writes are flushed, and the last ones are not. */
void drill_run_write(struct drill_run *run, const char *node, uint64_t count);

/* Writes all of the volume through the node, and drains it. */
void drill_run_fill(struct drill_run *run, const char *node);

/* Completes `count` writes in DRILL_RUN_PART_BYTES of the volume that only this node uses. With
 * `flushes`, sends one FLUSH near the end. */
void drill_run_write_apart(struct drill_run *run, const char *node, uint64_t count, bool flushes);

/* Sends `count` more writes, and waits until none is in flight. Any error fails the drill. */
void drill_run_write_on(struct drill_run *run, uint64_t count);

/* Refreshes the cluster status, and returns the dirty bytes of all nodes. */
uint64_t drill_run_look(struct drill_run *run);

/* Keeps the load and the timeline going until the condition holds. */
void drill_run_await(struct drill_run *run, bool (*condition)(const struct drill_run *run),
                     const char *what);

const char *drill_run_volume_state(const struct drill_run *run);

/* Starts the nodes that are not running. */
void drill_run_restart(struct drill_run *run);

/* Reads a block through the node: one that was written, or one that never was. */
void drill_run_first_io(struct drill_run *run, const char *node, bool was_written);

/* Returns NULL if the drill has failed. The caller closes the handle. */
struct nbd_handle *drill_run_connect(struct drill_run *run, const char *node);

/* Sends a write that the oracle does not know, over the first block of b's part. The second call
 * waits for it, and fails the drill unless it is refused with EPERM. */
int64_t drill_run_send_stale_write(struct drill_run *run, struct nbd_handle *handle);
void drill_run_expect_refusal(struct drill_run *run, struct nbd_handle *handle, int64_t cookie);

/* Runs `cache warm` for the volume at the client. */
void drill_run_warm(struct drill_run *run, const char *node);

/* Runs `recover NODE --discard`. If that discards anything, tells the oracle to allow the loss. */
void drill_run_discard(struct drill_run *run, const char *node);

/* Checks all of the volume through the node, drains, and checks the backing file. */
void drill_run_verify(struct drill_run *run, const char *node);
