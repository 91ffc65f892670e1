#include "conf/backing.h"
#include "host/daemon.h"
#include "host/rbd/driver.h"
#include "host/store/worker.h"
#include "nbdsrv/server.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DEFAULT_NBD "127.0.0.1:10809"

static const char help[] =
    "Usage: nbdsrv [-c FILE] [-n NAME] [-l LEVEL]\n"
    "       nbdsrv [--nbd ADDRESS] [--read-only] [--insecure] [-l LEVEL] IMAGE\n"
    "Runs a Defer server in the foreground. With IMAGE (a file, a block device, an NBD URI or\n"
    "rbd:POOL/IMAGE), it needs no config, and exports that under every name.\n"
    "\n"
    "  -c, --config FILE      the cluster's config (default: " CONF_DEFAULT_PATH ")\n"
    "  -n, --name NAME        which server this is (default: the host name, else the first)\n"
    "  -l, --log-level LEVEL  print from info (default), warning or error up\n"
    "      --nbd ADDRESS      HOST:PORT or unix:PATH (default: " DEFAULT_NBD ")\n"
    "      --read-only        refuse writes\n"
    "      --insecure         allow an ADDRESS beyond loopback, which anybody there can use\n"
    "  -h, --help             print this\n"
    "  -V, --version          print the version\n"
    "\n"
    "On SIGHUP it takes new volumes and nodes from the config, and new sizes from the backing\n"
    "stores. Exit 0 follows SIGTERM, 1 is a failure, and 2 a wrong call or config.\n";

enum {
    OPTION_NBD = 256,
    OPTION_READ_ONLY,
    OPTION_INSECURE
};

struct arguments {
    struct daemon_options options;
    const char *nbd, *image;
    bool read_only, insecure;
};

static void *start(struct io *io, struct conf *conf, const struct conf_node *self,
                   struct process *process, struct failure *failure)
{
    struct server_host host = {store_worker_create(io), ceph_driver_create(io), process};

    return server_start(io, conf, self, host, failure);
}

static void reload(void *server, struct reload *request)
{
    server_reload(server, request);
}

static json_t *status(void *server)
{
    return server_status(server);
}

static void stop(void *server)
{
    server_stop(server);
}

static void close_server(void *server)
{
    server_close(server);
}

static void describe_image(const struct cli *cli, const struct arguments *arguments,
                           struct conf *conf)
{
    const char *slash = strrchr(arguments->image, '/');
    struct conf_volume volume = {.read_only = arguments->read_only,
                                 .backing_kind = backing_kind_of(arguments->image)};
    struct conf_node node = {0};
    struct ceph_name name;
    struct failure failure;

    if (cli->conf_path || arguments->options.name)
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
    if (volume.backing_kind == BACKING_RBD && !backing_parse_rbd(volume.backing, &name, &failure))
        cli_misuse(cli, "%s", failure.text);
    text_copy(volume.name, sizeof volume.name, slash ? slash + 1 : arguments->image);
    *conf = conf_defaults();
    conf->servers = malloc(sizeof node);
    conf->volumes = malloc(sizeof volume);
    ASSERT(conf->servers && conf->volumes);
    conf->member_capacity = conf->volume_capacity = 1;
    conf->servers[conf->server_count++] = node;
    conf->volumes[conf->volume_count++] = volume;
    conf_assign_ids(conf);
}

static struct arguments parse(struct cli *cli, int argc, char **argv)
{
    static const struct option options[] = {
        DAEMON_OPTIONS,
        {"nbd", required_argument, NULL, OPTION_NBD},
        {"read-only", no_argument, NULL, OPTION_READ_ONLY},
        {"insecure", no_argument, NULL, OPTION_INSECURE},
        {0},
    };
    struct arguments arguments = {0};

    for (int letter; (letter = cli_next(cli, argc, argv, DAEMON_LETTERS, options)) != -1;) {
        daemon_take_option(cli, &arguments.options, letter);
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
    static const struct daemon_handler handler = {start, reload, status, stop, close_server};
    struct cli cli = {.program = "nbdsrv", .help = help};
    struct arguments arguments = parse(&cli, argc, argv);
    const struct conf_node *self;
    struct failure failure;
    struct conf conf;

    if (arguments.image)
        describe_image(&cli, &arguments, &conf);
    else
        cli_load(&cli, &conf);
    self = cli_find_server(&cli, &conf, arguments.options.name);
    if (!server_supports(&conf, self, &failure))
        cli_misuse(&cli, "%s", failure.text);
    return daemon_run(&cli, &arguments.options, &conf, self, &handler);
}
