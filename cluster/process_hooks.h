/*
 * Defines the hooks through which a node reloads its config and reports on its process. They are
 * outside the I/O interface. host/daemon.c implements them.
 */
#pragma once

#include "cluster/status.h"

enum {
    PROCESS_WAITERS_MAX = 16
};

struct conf;

/* One reload, as it is passed to a node. This struct and the config must stay valid until
 * `done`. */
struct reload {
    struct conf *fresh;       /* NULL if the node has no config file */
    struct failure unapplied; /* the node appends the changes that it does not apply */
    /* If `refusal` is not NULL, nothing has changed. */
    void (*done)(struct reload *reload, const struct failure *refusal);
};

/* A link that waits for the answer to its RELOAD. */
struct reload_waiter {
    struct link *link; /* NULL if there is none */
    uint64_t number;   /* of that reload */
};

struct process {
    /* Requests a reload of the config, as SIGHUP does. Returns the number of the first reload that
     * begins after this call. That reload never ends inside the call. */
    uint64_t (*reload)(struct process *process);
    /* Adds the health of the config, and any warnings about the process. */
    void (*report)(struct process *process, struct node_status *status);

    struct reload_waiter waiters[PROCESS_WAITERS_MAX];
};

/* Takes over a link that has sent MESSAGE_RELOAD. `process` is NULL for a node that has no config
 * file. */
void process_take_reload(struct process *process, struct link *link);

/* Replies to the links that wait for this reload or an earlier one. */
void process_answer_reload(struct process *process, uint64_t number, bool is_applied,
                           const char *outcome);
