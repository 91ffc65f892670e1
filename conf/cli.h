/* What the three programs' command lines have in common. */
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

/* Prints the complaint and where to find help, and exits with 2. */
_Noreturn void cli_misuse(const struct cli *cli, const char *format, ...) PRINTF(2, 3);

/* Each exits with 2 if the config, or a key that it names, is wrong. */
void cli_load(const struct cli *cli, struct conf *conf);
/* Those of the cluster, and of the node unless that is NULL. */
void cli_load_keys(const struct cli *cli, struct conf *conf, const struct conf_node *node);

/* `name` is NULL for the host name, with or without its domain. Exits with 2 if there is none. */
const struct conf_node *cli_find_client(const struct cli *cli, const struct conf *conf,
                                        const char *name);

/* The same for a server. If none has the host's name, it is the first. */
const struct conf_node *cli_find_server(const struct cli *cli, const struct conf *conf,
                                        const char *name);

const char *cli_conf_path(const struct cli *cli);

/* Prints "PROGRAM: error: ..." and returns 1. */
int cli_fail(const struct cli *cli, const char *format, ...) PRINTF(2, 3);
