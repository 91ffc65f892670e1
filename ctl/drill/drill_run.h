/*
 * One run of one drill scenario: a scratch cluster, its load, its ledger and its timeline. The
 * scenarios are written in the steps below. After a failure, each step does nothing.
 */
#pragma once

#include "ctl/drill/load.h"
#include "ctl/drill/scratch_cluster.h"

#include <jansson.h>

#define EXERCISE_VOLUME "vol0"
#define NOTHING_LOST "no answered write is lost"

enum {
    EXERCISE_MOMENTS_MAX = 16
};

struct moment {
    const char *event; /* fault, detection, takeover, first I/O, drained, or something between */
    uint64_t after_ms; /* since the first fault */
    char text[200];
};

struct exercise {
    /* The caller's. */
    struct mode mode;
    uint64_t seed;
    const char *parent_folder;
    void (*report)(const struct moment *moment); /* optional; as each comes */

    bool has_failed;
    struct failure failure;
    const char *promise; /* what the mode says of this fault */
    struct ledger_audit audit;
    size_t moment_count;
    struct moment moments[EXERCISE_MOMENTS_MAX];

    struct scratch scratch;
    struct ledger ledger;
    struct load load;
    uint32_t last_writer;
    uint64_t fault_ms, surveyed_ms;
    json_t *survey; /* the latest */
    bool is_detected, is_taken_over;
    char keeper_before[NAME_BYTES];
};

/* Starts a server and so many clients. */
void exercise_begin(struct exercise *exercise, size_t client_count);
void exercise_end(struct exercise *exercise);

void exercise_fail(struct exercise *exercise, const char *format, ...) PRINTF(2, 3);

/* Adds to the timeline. The first one is the fault, from which it counts. */
void exercise_note(struct exercise *exercise, const char *event, const char *format, ...)
    PRINTF(3, 4);

/* Starts a load through the node, and returns once so many writes are answered, with more in
 * flight. Some are flushed, and the last are not. */
void exercise_write(struct exercise *exercise, const char *node, uint64_t count);

/* Has so many writes answered, in a part of the volume that only this node uses. `flushes`: once,
 * near the end. */
void exercise_write_apart(struct exercise *exercise, const char *node, uint64_t count,
                          bool flushes);

/* Has so many more answered, with no error, and lets the load come to rest. */
void exercise_write_on(struct exercise *exercise, uint64_t count);

/* Looks at the status afresh, and returns the dirty bytes of all nodes. */
uint64_t exercise_look(struct exercise *exercise);

/* Keeps the load and the timeline going until the condition holds. */
void exercise_await(struct exercise *exercise, bool (*condition)(const struct exercise *exercise),
                    const char *what);

const char *exercise_volume_state(const struct exercise *exercise);

/* Starts the nodes that are not running. */
void exercise_restart(struct exercise *exercise);

/* Reads a block through the node: one that was written, or one that never was. */
void exercise_first_io(struct exercise *exercise, const char *node, bool was_written);

/* Runs `recover NODE --discard`, and lets the ledger know. */
void exercise_discard(struct exercise *exercise, const char *node);

/* Checks all of the volume through the node, drains, and checks the backing file. */
void exercise_verify(struct exercise *exercise, const char *node);
