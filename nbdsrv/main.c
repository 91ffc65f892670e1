#include "base/diag.h"
#include "base/uring.h"
#include "conf/cli.h"
#include "nbdsrv/server.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DEFAULT_NBD "127.0.0.1:10809"

static const char help[] =
    "Usage: nbdsrv [-c FILE] [-n NAME]\n"
    "       nbdsrv [--nbd ADDRESS] [--read-only] [--insecure] IMAGE\n"
    "Runs a Defer server in the foreground. With IMAGE (a file, a block device or an NBD URI), it\n"
    "needs no config, and exports that under every name.\n"
    "\n"
    "  -c, --config FILE  the cluster's config (default: " CONF_DEFAULT_PATH ")\n"
    "  -n, --name NAME    which server this is (default: the first)\n"
    "      --nbd ADDRESS  HOST:PORT or unix:PATH (default: " DEFAULT_NBD ")\n"
    "      --read-only    refuse writes\n"
    "      --insecure     allow an ADDRESS beyond loopback, which anybody there can use\n"
    "  -h, --help         print this\n"
    "  -V, --version      print the version\n"
    "\n"
    "Exit 0 follows SIGTERM, 1 is a failure, and 2 a wrong call or config.\n";

enum {
    OPTION_NBD = 256,
    OPTION_READ_ONLY,
    OPTION_INSECURE
};

struct arguments {
    const char *name, *nbd, *image;
    bool read_only, insecure;
};

struct daemon {
    struct server *server;
    struct io_task terminate;
};

static void terminate(struct io_task *task)
{
    server_stop(container_of(task, struct daemon, terminate)->server);
}

static int run(const struct cli *cli, const struct conf *conf)
{
    const struct conf_node *node = conf_server(conf);
    struct daemon daemon = {.terminate.run = terminate};
    struct failure failure;
    char label[2 * NAME_BYTES];
    struct io *io;
    int exit_code;

    snprintf(label, sizeof label, "%s%s%s", cli->program, node->name[0] ? " " : "", node->name);
    io = uring_create(label, &failure);
    if (!io)
        return cli_fail(cli, "%s", failure.text);
    daemon.server = server_start(io, conf, &failure);
    if (daemon.server) {
        diag(io, DIAG_INFO, "started%s%s", node->nbd.text[0] ? "; NBD is on " : "", node->nbd.text);
        uring_on_terminate(io, &daemon.terminate);
        exit_code = uring_run(io);
        server_close(daemon.server);
    } else {
        exit_code = cli_fail(cli, "%s", failure.text);
    }
    uring_destroy(io);
    return exit_code;
}

static void describe_image(const struct cli *cli, const struct arguments *arguments,
                           struct conf *conf)
{
    const char *slash = strrchr(arguments->image, '/');
    struct conf_volume volume = {.read_only = arguments->read_only,
                                 .backing_is_uri = conf_is_uri(arguments->image)};
    struct conf_node node = {0};
    struct failure failure;

    if (cli->conf_path || arguments->name)
        cli_misuse(cli, "give either a config or an IMAGE");
    if (!address_parse(&node.nbd, arguments->nbd ? arguments->nbd : DEFAULT_NBD, "", &failure))
        cli_misuse(cli, "--nbd: %s", failure.text);
    if (!address_is_local(&node.nbd) && !arguments->insecure)
        cli_misuse(cli,
                   "%s is beyond loopback and has no TLS; use a config with `tls`, or add "
                   "--insecure if you trust that network",
                   node.nbd.text);
    if (!text_copy(volume.backing, sizeof volume.backing, arguments->image))
        cli_misuse(cli, "the image's name is too long");
    text_copy(volume.name, sizeof volume.name, slash ? slash + 1 : arguments->image);
    *conf = conf_defaults();
    conf->nodes = malloc(sizeof node);
    conf->volumes = malloc(sizeof volume);
    ASSERT(conf->nodes && conf->volumes);
    conf->node_capacity = conf->volume_capacity = 1;
    conf->nodes[0] = node;
    conf->volumes[conf->volume_count++] = volume;
}

static struct arguments parse(struct cli *cli, int argc, char **argv)
{
    static const struct option options[] = {
        CLI_OPTIONS,
        {"name", required_argument, NULL, 'n'},
        {"nbd", required_argument, NULL, OPTION_NBD},
        {"read-only", no_argument, NULL, OPTION_READ_ONLY},
        {"insecure", no_argument, NULL, OPTION_INSECURE},
        {0},
    };
    struct arguments arguments = {0};

    for (int letter; (letter = cli_next(cli, argc, argv, CLI_LETTERS "n:", options)) != -1;) {
        if (letter == 'n')
            arguments.name = optarg;
        if (letter == OPTION_NBD)
            arguments.nbd = optarg;
        arguments.read_only |= letter == OPTION_READ_ONLY;
        arguments.insecure |= letter == OPTION_INSECURE;
    }
    if (optind + 1 < argc)
        cli_misuse(cli, "it takes one IMAGE; export several with a config");
    arguments.image = optind < argc ? argv[optind] : NULL;
    if (!arguments.image && (arguments.nbd || arguments.read_only || arguments.insecure))
        cli_misuse(cli, "--nbd, --read-only and --insecure need an IMAGE");
    return arguments;
}

int main(int argc, char **argv)
{
    struct cli cli = {.program = "nbdsrv", .help = help};
    struct arguments arguments = parse(&cli, argc, argv);
    struct conf conf;
    int exit_code;

    if (arguments.image)
        describe_image(&cli, &arguments, &conf);
    else
        cli_load(&cli, &conf);
    if (arguments.name && strcmp(arguments.name, conf_server(&conf)->name) != 0)
        cli_misuse(&cli, "the config has no server \"%s\"", arguments.name);
    cli_load_keys(&cli, &conf, conf_server(&conf));
    exit_code = run(&cli, &conf);
    conf_free(&conf);
    return exit_code;
}
