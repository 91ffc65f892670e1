#include "base/diag.h"
#include "base/uring.h"
#include "client/client.h"
#include "conf/cli.h"

#include <stdio.h>
#include <unistd.h>

static const char help[] =
    "Usage: deferd [-c FILE] [-n NAME]\n"
    "Runs a Defer client in the foreground: exports every volume over NBD, with a write-back "
    "cache.\n"
    "\n"
    "  -c, --config FILE  the cluster's config (default: " CONF_DEFAULT_PATH ")\n"
    "  -n, --name NAME    which client this is (default: the host name)\n"
    "  -h, --help         print this\n"
    "  -V, --version      print the version\n"
    "\n"
    "On SIGTERM it destages, hands its duties over and exits with 0. If it cannot destage, it "
    "logs\n"
    "everything and exits with 1. Exit 2 means a wrong call or config.\n";

struct daemon {
    struct client *client;
    struct io_task terminate;
};

static void terminate(struct io_task *task)
{
    client_stop(container_of(task, struct daemon, terminate)->client);
}

static int run(const struct cli *cli, const struct conf *conf, const struct conf_node *node)
{
    struct daemon daemon = {.terminate.run = terminate};
    struct failure failure;
    char label[2 * NAME_BYTES];
    struct io *io;
    int exit_code;

    snprintf(label, sizeof label, "%s %s", cli->program, node->name);
    io = uring_create(label, &failure);
    if (!io)
        return cli_fail(cli, "%s", failure.text);
    daemon.client = client_start(io, conf, node, &failure);
    if (daemon.client) {
        if (node->metrics.text[0])
            diag(io, DIAG_WARNING,
                 "this version serves no `metrics`; use `deferctl status --json`");
        diag(io, DIAG_INFO, "started%s%s", node->nbd.text[0] ? "; NBD is on " : "", node->nbd.text);
        uring_on_terminate(io, &daemon.terminate);
        exit_code = uring_run(io);
    } else {
        exit_code = cli_fail(cli, "%s", failure.text);
    }
    uring_destroy(io);
    return exit_code;
}

int main(int argc, char **argv)
{
    static const struct option options[] = {
        CLI_OPTIONS, {"name", required_argument, NULL, 'n'}, {0}};
    struct cli cli = {.program = "deferd", .help = help};
    char host_name[256] = "";
    const char *name = host_name;
    const struct conf_node *node;
    struct conf conf;
    int exit_code;

    gethostname(host_name, sizeof host_name - 1);
    while (cli_next(&cli, argc, argv, CLI_LETTERS "n:", options) == 'n')
        name = optarg;
    if (optind < argc)
        cli_misuse(&cli, "it takes no argument such as \"%s\"", argv[optind]);
    cli_load(&cli, &conf);
    node = conf_find_node(&conf, name);
    if (!node || node == conf_server(&conf))
        cli_misuse(&cli, "the config has no client \"%s\"; name one with -n", name);
    cli_load_keys(&cli, &conf, node);
    exit_code = run(&cli, &conf, node);
    conf_free(&conf);
    return exit_code;
}
