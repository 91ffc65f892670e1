/* Declares deferctl's commands. Each returns the exit code. */
#pragma once

#include "conf/cli.h"
#include "ctl/common/query.h"

struct invocation {
    struct cli cli;
    char **arguments; /* the positional arguments after the command */
    size_t argument_count;
    const char *log, *logging, *flush, *seed, *dir, *name, *count;
    bool json, discard, list, force, yes, client, server, unit, cancel, if_needed;

    /* For the commands that need them. */
    struct conf conf;
    struct admin_client admin;
};

/* Returns the node that -n, --client or --server selects, or NULL for all nodes. Exits with 2 if
 * the config has no such node. */
const struct conf_node *ctl_choose_node(const struct invocation *call);

int ctl_init(struct invocation *call);
int ctl_check(struct invocation *call);
int ctl_paths(struct invocation *call);
int ctl_status(struct invocation *call);
int ctl_top(struct invocation *call);
int ctl_attach(struct invocation *call);
int ctl_detach(struct invocation *call);
int ctl_drain(struct invocation *call);
int ctl_reload(struct invocation *call);
int ctl_cache(struct invocation *call);
int ctl_volume(struct invocation *call);
int ctl_accept(struct invocation *call);
int ctl_recover(struct invocation *call);
int ctl_log(struct invocation *call);
int ctl_drill(struct invocation *call);
