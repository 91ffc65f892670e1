#include "client/client.h"
#include "host/daemon.h"
#include "host/device/crash_guard.h"
#include "host/device/nbd_netlink.h"
#include "host/device/probe.h"
#include "host/device/worker.h"
#include "host/store/worker.h"

enum {
    REQUEUE = 256
};

static const char help[] =
    "Usage: deferd [-c FILE] [-n NAME] [-l LEVEL]\n"
    "Runs a Defer client in the foreground: exports every volume over NBD, with a write-back "
    "cache.\n"
    "\n"
    "  -c, --config FILE      the cluster's config (default: " CONF_DEFAULT_PATH ")\n"
    "  -n, --name NAME        which client this is (default: the host name)\n"
    "  -l, --log-level LEVEL  print from info (default), warning or error up\n"
    "      --requeue          have requests that a killed deferd left fail after io_timeout; exit\n"
    "  -h, --help             print this\n"
    "  -V, --version          print the version\n"
    "\n"
    "On SIGHUP it takes new volumes and clients from the config. On SIGTERM it destages, hands "
    "its\n"
    "duties over and exits with 0. If it cannot destage, it logs everything and exits with 1.\n"
    "Exit 2 means a wrong call or config.\n";

static void *start(struct io *io, struct conf *conf, const struct conf_node *self,
                   struct process *process, struct failure *failure)
{
    struct client_host host = {.devices = device_worker_create(io),
                               .stores = self->disk_cache[0] ? store_worker_create(io) : NULL,
                               .process = process};

    return client_start(io, conf, self, host, failure);
}

static void reload(void *client, struct reload *request)
{
    struct failure failure;

    request->done(request, client_reload(client, request->fresh, &failure) ? NULL : &failure);
}

static json_t *status(void *client)
{
    return client_status(client);
}

static void stop(void *client)
{
    client_stop(client);
}

/* Does the work of the `defer-guard` processes, in case they were killed together with the
 * daemon. */
static int requeue(void)
{
    struct device found[DEVICES_MAX];

    for (size_t i = 0, count = kernel_list(found); i < count; i++)
        device_requeue(&found[i]);
    return 0;
}

int main(int argc, char **argv)
{
    static const struct daemon_handler handler = {start, reload, status, stop, NULL};
    static const struct option known[] = {
        DAEMON_OPTIONS, {"requeue", no_argument, NULL, REQUEUE}, {0}};
    struct cli cli = {.program = "deferd", .help = help};
    struct daemon_options options = {0};
    bool only_requeues = false;
    struct conf conf;

    if (argc > 0 && strcmp(argv[0], DEVICE_GUARD_NAME) == 0)
        return device_guard_main(argc, argv);
    for (int letter; (letter = cli_next(&cli, argc, argv, DAEMON_LETTERS, known)) != -1;) {
        only_requeues |= letter == REQUEUE;
        daemon_take_option(&cli, &options, letter);
    }
    if (optind < argc)
        cli_misuse(&cli, "it takes no argument such as \"%s\"", argv[optind]);
    if (only_requeues)
        return requeue();
    cli_load(&cli, &conf);
    return daemon_run(&cli, &options, &conf, cli_find_client(&cli, &conf, options.name), &handler);
}
