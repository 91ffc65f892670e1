/*
 * A test cluster in which each node runs one of two builds: a release, or the current source.
 * UPGRADE_RELEASE names the release's folder, as scripts/build-release prints it. Every call
 * asserts that it succeeded. A list of nodes is a string with one letter per node.
 */
#pragma once

#include "tests/system/rig.h"

#define UPGRADE_SUITE(name)                                                                        \
    TestSuite(name, .init = cluster_create, .fini = rig_destroy, .timeout = 240)

#define VOLUME_BYTES (12 * MIB)

/* Turns a node's letter into a string. */
#define NODE(letter) ((const char[]){(letter), '\0'})

enum build {
    RELEASE,
    CURRENT,
};

enum cluster_mode {
    MODE_PEER,
    MODE_SERVER,
    MODE_CLIENT,
    MODE_PARITY, /* it has a third client, c */
    MODE_UNPROTECTED,
    MODE_MEMORY, /* peer logging, with flush = "memory" */
};

/* The server s, the clients a and b, and the volume "vol". Nothing is destaged until something asks
 * for it. */
struct cluster_plan {
    enum cluster_mode mode;
    bool has_tls;
    bool is_on_ceph; /* with the standby t, except under server logging */
};

void cluster_create(void);
void cluster_configure(const struct cluster_plan *plan);

const char *cluster_nodes(void);
const char *cluster_clients(void);

const char *build_name(enum build build);
const char *build_bin_folder(enum build build);

/* Runs that build's deferctl with defer.conf. Returns its exit code; see rig_output(). */
int cluster_ctl(enum build build, const char *arguments);

/* Starts nodes that are not running, and does not wait for them. */
void cluster_start(const char *nodes, enum build build);

/* Starts all nodes, and waits until the cluster is healthy and s serves the volume. */
void cluster_start_all(enum build build);

/* Whether both builds' `deferctl status` succeed. Fails the test if a node has exited by itself. */
bool cluster_is_healthy(void);

void cluster_expect_running(const char *nodes, enum build build);

/* Reads the backing store directly, without Defer. The buffer is valid until the next call. */
const uint8_t *cluster_read_store(void);
