/* What the tests of sick storage share: health from the status, alerts, and disks that misbehave.
 */
#pragma once

#include "tests/system/rig.h"

#define FAULTY_SUITE(name)                                                                         \
    TestSuite(name, .init = rig_create, .fini = faulty_destroy, .timeout = 240)

void faulty_destroy(void);

/* Gives each node of the config a `metrics` socket. */
void faulty_add_metrics(void);

/* Starts all nodes, waits until `deferctl status` succeeds, and records their metrics. */
void faulty_start_all(void);

/* The three steps together. */
void faulty_cluster(size_t client_count, const char *cluster, const char *volumes);

/* Runs `deferctl status`, and returns whether it exits so and prints the text. */
bool faulty_status_says(int exit_code, const char *text);

/* Whether the node's first entry of that kind has this state. */
bool faulty_health_is(const char *node, enum health_kind kind, const char *state);

/* Records the metrics now, and checks that the alert fires on them, and none did at the start. */
void faulty_expect_alert(const char *alert);

/*
 * Makes `path` a link to a blank file of that size on FUSE. It fails writes with ENOSPC while the
 * file `full` exists, and reads with EIO while `unreadable` does. Returns the process to pause, if
 * it is to hang.
 */
pid_t faulty_disk(const char *path, const char *size);
