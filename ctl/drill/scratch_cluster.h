/*
 * Runs a cluster of real processes in a temporary folder, for drills and tests. The daemons come
 * from this program's folder, unless a node is given another one. They listen only on loopback, and
 * die with the process that started them.
 */
#pragma once

#include "ctl/common/query.h"

#include <libnbd.h>
#include <limits.h>
#include <sys/types.h>

enum {
    SCRATCH_CLIENTS_MAX = 6,
    SCRATCH_SERVERS_MAX = 2,
    SCRATCH_NODES_MAX = SCRATCH_CLIENTS_MAX + SCRATCH_SERVERS_MAX,
};

/* The servers are "s" and perhaps "t", and the clients are "a", "b" and so on. Each string is
 * config text. */
struct scratch_plan {
    size_t client_count;
    const char *cluster, *node, *volumes;
    bool has_second_server;
};

struct scratch {
    char folder[PATH_MAX];
    char short_folder[32]; /* an alias for this process only, short enough for socket paths */
    char bin_folder[PATH_MAX];
    struct conf conf;
    struct admin_client admin;
    pid_t pids[SCRATCH_NODES_MAX];   /* by node index; 0 while it is not running */
    bool is_away[SCRATCH_NODES_MAX]; /* not running, or paused */

    /* Set by the caller, by node index: the daemon's folder for the node's next start. NULL means
     * `bin_folder`. */
    const char *node_bin_folders[SCRATCH_NODES_MAX];

    /* Set by the caller before scratch_configure(), to give each client a disk cache. */
    const char *disk_cache_size;

    int folder_descriptor;
    char host[16];
    unsigned ports[SCRATCH_NODES_MAX];
    struct io *io;
};

/* If `parent` is NULL, uses $TMPDIR or /var/tmp. `bin_folder` is relative to this program's folder.
 * Call scratch_destroy() even if this fails. */
bool scratch_create(struct scratch *scratch, const char *parent, const char *bin_folder,
                    struct failure *failure);

/* Kills the daemons, and removes the folder. */
void scratch_destroy(struct scratch *scratch);

/* Writes defer.conf. It may be called again, and the nodes keep their addresses. */
bool scratch_configure(struct scratch *scratch, const struct scratch_plan *plan,
                       struct failure *failure);

/* Reads defer.conf again, after the caller has edited it. */
bool scratch_reload(struct scratch *scratch, struct failure *failure);

/* A path in the scratch folder, returned by value. */
struct scratch_path {
    char text[PATH_MAX];
};

struct scratch_path scratch_path(const struct scratch *scratch, const char *name);

/* Runs a program in the folder, with its output appended to the file `output` there. */
pid_t scratch_spawn(const struct scratch *scratch, const char *const *arguments,
                    const char *output);

size_t scratch_index(const struct scratch *scratch, const char *node);

/* Starts the node, unless it is running. Its messages go to NODE.out. */
void scratch_start(struct scratch *scratch, const char *node);

/* Starts what is not running, and waits until all nodes are up and have joined. */
bool scratch_start_all(struct scratch *scratch, struct failure *failure);

void scratch_signal(struct scratch *scratch, const char *node, int signal);

/* Returns the node's exit code, 128 plus the signal that killed it, or -1 if it is still running
 * after `duration_ms`. */
int scratch_wait(struct scratch *scratch, const char *node, uint64_t duration_ms);

/* Sends SIGKILL, and waits for the node to exit. */
void scratch_kill(struct scratch *scratch, const char *node);

/* Kills several nodes, one for each letter of `nodes`. All get SIGSTOP first, so that none sees
 * another die. */
void scratch_kill_together(struct scratch *scratch, const char *nodes);

/* Removes a file or folder from the scratch folder. */
void scratch_remove(const struct scratch *scratch, const char *name);

/* Returns NULL on failure. */
struct nbd_handle *scratch_connect(struct scratch *scratch, const char *node, const char *volume,
                                   struct failure *failure);
