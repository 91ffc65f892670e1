/* Handles the command-line options that nbdsrv, deferd and deferctl share. */
#pragma once

#include "conf/conf.h"

#include <getopt.h>

/* For an option string and a table of long options. */
#define CLI_LETTERS ":c:hV"
/* clang-format off */
#define CLI_OPTIONS                                                                                \
    {"config", required_argument, NULL, 'c'},                                                      \
    {"help", no_argument, NULL, 'h'},                                                              \
    {"version", no_argument, NULL, 'V'}
/* clang-format on */

struct cli {
    const char *program, *help;
    const char *conf_path; /* NULL if -c was not given */
};

/* Like getopt_long(), but it handles -c, and exits on --help, --version and a wrong option. */
int cli_next(struct cli *cli, int argc, char **argv, const char *letters,
             const struct option *options);

/* Prints a usage error and where to find help, and exits with 2. */
_Noreturn void cli_misuse(const struct cli *cli, const char *format, ...) PRINTF(2, 3);

/* Both exit with 2 if the config, or a key file that it names, is invalid. */
void cli_load(const struct cli *cli, struct conf *conf);
/* Loads the cluster's TLS keys, and the node's too unless `node` is NULL. */
void cli_load_keys(const struct cli *cli, struct conf *conf, const struct conf_node *node);

/* Finds a client by name. If `name` is NULL, tries the host name with and without its domain. Exits
 * with 2 if there is no such client. */
const struct conf_node *cli_find_client(const struct cli *cli, const struct conf *conf,
                                        const char *name);

/* The same for a server. If `name` is NULL and the host name matches none, returns the first. */
const struct conf_node *cli_find_server(const struct cli *cli, const struct conf *conf,
                                        const char *name);

const char *cli_conf_path(const struct cli *cli);

/* Prints "PROGRAM: error: ..." and returns 1. */
int cli_fail(const struct cli *cli, const char *format, ...) PRINTF(2, 3);
