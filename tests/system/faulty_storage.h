/* Helpers for tests of faulty storage: they check status and alerts, and create faulty disks. */
#pragma once

#include "tests/system/rig.h"

#define FAULTY_SUITE(name)                                                                         \
    TestSuite(name, .init = rig_create, .fini = faulty_destroy, .timeout = 240)

void faulty_destroy(void);

/* Gives each node of the config a `metrics` socket. */
void faulty_add_metrics(void);

/* Starts all nodes, waits until `deferctl status` succeeds, and records their metrics. */
void faulty_start_all(void);

/* Calls rig_configure(), faulty_add_metrics() and faulty_start_all(). */
void faulty_cluster(size_t client_count, const char *cluster, const char *volumes);

/* Returns whether `deferctl status` exits with `exit_code` and prints `text`. */
bool faulty_status_says(int exit_code, const char *text);

/* Whether the node's first health entry of that kind has this state. */
bool faulty_health_is(const char *node, enum health_kind kind, const char *state);

/*
 * Scrapes the metrics, and checks that `alert` fires on them. Also checks that no alert fires on
 * the metrics that faulty_start_all() recorded.
 */
void faulty_expect_alert(const char *alert);

/*
 * Makes `path` a link to a blank FUSE file of that size. Writes to it fail with ENOSPC while the
 * file `full` exists, and reads fail with EIO while `unreadable` exists. The file `rate` limits
 * its bits per second. Returns the process behind the file: faulty_stop() makes the disk hang.
 */
pid_t faulty_disk(const char *path, const char *size);

/* These send SIGSTOP, and wait for all threads to stop. Until then, a thread may still answer. */
void faulty_stop(pid_t pid);
void faulty_stop_by_file(const char *pid_file);

/* Makes every call on that disk fail, for good on the descriptors that are open. */
void faulty_pull_disk(void);

/* Brings the disk back, with the data that it had. */
void faulty_plug_disk(void);

/* Mounts a file system of that size on the folder `small`. Call it before any daemon starts. */
void faulty_small_disk(const char *size);
