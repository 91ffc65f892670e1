/* What the process around a node does for it, outside the seam. host/daemon.c implements it. */
#pragma once

#include "cluster/status.h"

struct process {
    /* Reads the config again, as on SIGHUP. Returns whether all of it was applied. Either way,
     * `outcome` says what has happened. */
    bool (*reload)(struct process *process, struct failure *outcome);
    /* Adds the health of the config, and any warnings about the process. */
    void (*report)(struct process *process, struct node_status *status);
};

/* Answers MESSAGE_RELOAD. `process` is NULL for a node that has no config file. */
void process_answer_reload(struct process *process, struct link *link);
