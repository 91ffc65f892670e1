/* What the process around a node does for it, outside the seam. host/daemon.c implements it. */
#pragma once

#include "cluster/status.h"

enum {
    PROCESS_WAITERS_MAX = 16
};

struct conf;

/* One reload, as a node gets it. It and the config must live until `done`. */
struct reload {
    struct conf *fresh;       /* NULL if the node has no config file */
    struct failure unapplied; /* the node appends what it leaves as it was */
    /* With a refusal, nothing has changed. */
    void (*done)(struct reload *reload, const struct failure *refusal);
};

/* A link that waits for the answer to its RELOAD. */
struct reload_waiter {
    struct link *link; /* NULL if there is none */
    uint64_t number;   /* of that reload */
};

struct process {
    /* Has the config read again, as on SIGHUP. Returns the number of the first reload that begins
     * after this call. That does not end inside it. */
    uint64_t (*reload)(struct process *process);
    /* Adds the health of the config, and any warnings about the process. */
    void (*report)(struct process *process, struct node_status *status);

    struct reload_waiter waiters[PROCESS_WAITERS_MAX];
};

/* Takes over a link that has sent MESSAGE_RELOAD. `process` is NULL for a node that has no config
 * file. */
void process_take_reload(struct process *process, struct link *link);

/* Answers those who wait for this reload. */
void process_answer_reload(struct process *process, uint64_t number, bool is_applied,
                           const char *outcome);
