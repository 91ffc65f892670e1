/* Runs a server or a client as a process: options, signals, systemd readiness and metrics. */
#pragma once

#include "base/io/io.h"
#include "cluster/process_hooks.h"
#include "conf/cli.h"

/* The options that both daemons take in addition to CLI_OPTIONS. */
#define DAEMON_LETTERS CLI_LETTERS "n:l:"
/* clang-format off */
#define DAEMON_OPTIONS                                                                             \
    CLI_OPTIONS,                                                                                   \
    {"name", required_argument, NULL, 'n'},                                                        \
    {"log-level", required_argument, NULL, 'l'}
/* clang-format on */

struct daemon_options {
    const char *name; /* NULL if -n was not given */
    enum diag_level level;
};

/* Takes -n and -l, and ignores any other letter. */
void daemon_take_option(const struct cli *cli, struct daemon_options *options, int letter);

/* `node` is what `start` returns: a server or a client. */
struct daemon_handler {
    void *(*start)(struct io *io, struct conf *conf, const struct conf_node *self,
                   struct process *process, struct failure *failure);
    void (*reload)(void *node, struct reload *reload);
    json_t *(*status)(void *node);
    void (*stop)(void *node);
    void (*close)(void *node); /* optional */
};

/* Loads the keys, runs the node to its end, frees the config and returns the exit code. */
int daemon_run(const struct cli *cli, const struct daemon_options *options, struct conf *conf,
               const struct conf_node *self, const struct daemon_handler *handler);
