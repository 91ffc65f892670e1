#include "base/io/uring.h"
#include "ctl/ctl.h"

#include <stdio.h>
#include <string.h>

static const char help[] =
    "Usage: deferctl [-c FILE] COMMAND\n"
    "Sets up, inspects and repairs a Defer cluster.\n"
    "\n"
    "  init DIR                 write a config and a key that work as they are\n"
    "  check                    validate the config, without contacting anything\n"
    "  status [--json]          show the cluster now\n"
    "  top [--count N]          show rates and latencies each second, for ever or N times\n"
    "  attach VOLUME [DEVICE]   make /dev/nbdX, which outlives deferd, and print its path\n"
    "      -n, --name NAME      through this client (default: the host name)\n"
    "      --unit               VOLUME is a unit's instance; wait for the server without a limit\n"
    "  detach DEVICE|VOLUME     flush and remove it, unless it is mounted\n"
    "      --force              end a device whose deferd is gone, and fail what waits on it\n"
    "  paths [-n NAME]          list the files and folders that each kind of daemon needs\n"
    "      --client, --server   only this host's client or server\n"
    "  drain [VOLUME]           wait until all acknowledged writes are on the backing store\n"
    "  reload                   have every node read its own config again\n"
    "      -n, --name NAME      only this node\n"
    "      --client, --server   only this host's client or server\n"
    "  cache drop [VOLUME]      empty the clean caches, in RAM and on disk, of every node\n"
    "      -n, --name NAME      only of this client\n"
    "  cache warm VOLUME        read the volume's allocated data into a disk cache\n"
    "      -n, --name NAME      of this client (default: the host name)\n"
    "  volume move VOLUME [CLIENT]     let the client take over as the writer, as for a migration\n"
    "      --cancel             take that back, unless it has written\n"
    "      --if-needed          succeed if the volume lets every host write\n"
    "  volume unfence VOLUME [CLIENT]  let a fenced client write again\n"
    "      -n, --name NAME      the client, for both (default: the host name)\n"
    "  accept store VOLUME      use a store that has been moved or replaced\n"
    "  accept state SERVER      use a state that is empty or old, and give up the dirty data\n"
    "      --yes                do not ask\n"
    "  recover NAME --log PATH  replay the log of a node that will not return\n"
    "  recover NAME --discard   give up the data that is blocked on that node\n"
    "  log PATH                 verify and list a log, read-only\n"
    "  drill [SCENARIO...]      crash a scratch cluster, and check its writes (default: all)\n"
    "      --list               name the scenarios\n"
    "      --logging MODE       peer (default), client or server\n"
    "      --flush MODE         disk (default) or memory\n"
    "      --seed N             repeat the writes of an earlier drill\n"
    "      --dir DIR            make the scratch folder in DIR (default: $TMPDIR or /var/tmp)\n"
    "      --json               print the results as JSON\n"
    "\n"
    "  -c, --config FILE        the cluster's config (default: " CONF_DEFAULT_PATH ")\n"
    "  -h, --help               print this\n"
    "  -V, --version            print the version\n"
    "\n"
    "Exit 0 is success, 1 a failure or an unhealthy cluster, and 2 a wrong call or config.\n";

/* Each long option of a command is one bit, above the range of option letters. */
enum {
    JSON = 1 << 8,
    LOG = 1 << 9,
    DISCARD = 1 << 10,
    LIST = 1 << 11,
    LOGGING = 1 << 12,
    FLUSH = 1 << 13,
    SEED = 1 << 14,
    DIR = 1 << 15,
    NAME = 1 << 16,
    COUNT = 1 << 17,
    FORCE = 1 << 18,
    YES = 1 << 19,
    CLIENT = 1 << 20,
    SERVER = 1 << 21,
    LOG_LEVEL = 1 << 22,
    UNIT = 1 << 23,
    CANCEL = 1 << 24,
    IF_NEEDED = 1 << 25,
};

enum needs {
    NEEDS_NOTHING,
    NEEDS_CONF,
    NEEDS_CLUSTER
};

struct command {
    const char *name, *usage;
    int (*run)(struct invocation *call);
    size_t least_arguments, most_arguments;
    int options;
    enum needs needs;
};

/* The commands that systemd units run accept the daemons' options, so that a unit can pass the same
 * options to both. */
static const struct command commands[] = {
    {"init", "init DIR", ctl_init, 1, 1, 0, NEEDS_NOTHING},
    {"check", "check", ctl_check, 0, 0, 0, NEEDS_CONF},
    {"status", "status [--json]", ctl_status, 0, 0, JSON, NEEDS_CLUSTER},
    {"top", "top [--count N]", ctl_top, 0, 0, COUNT, NEEDS_CLUSTER},
    {"attach", "attach [-n NAME] VOLUME [/dev/nbdX]", ctl_attach, 1, 2, NAME | UNIT | LOG_LEVEL,
     NEEDS_CLUSTER},
    {"detach", "detach [--force] DEVICE", ctl_detach, 1, 1, FORCE | NAME | UNIT | LOG_LEVEL,
     NEEDS_NOTHING},
    {"paths", "paths [-n NAME] [--client | --server]", ctl_paths, 0, 0,
     NAME | CLIENT | SERVER | LOG_LEVEL, NEEDS_NOTHING},
    {"drain", "drain [VOLUME]", ctl_drain, 0, 1, 0, NEEDS_CLUSTER},
    {"reload", "reload [-n NAME] [--client | --server]", ctl_reload, 0, 0,
     NAME | CLIENT | SERVER | LOG_LEVEL, NEEDS_CLUSTER},
    {"cache", "cache {drop [VOLUME] | warm VOLUME} [-n NAME]", ctl_cache, 1, 2, NAME,
     NEEDS_CLUSTER},
    {"volume", "volume {move | unfence} VOLUME [CLIENT]", ctl_volume, 2, 3,
     CANCEL | IF_NEEDED | NAME | LOG_LEVEL, NEEDS_CLUSTER},
    {"accept", "accept {store VOLUME | state SERVER} [--yes]", ctl_accept, 2, 2, YES,
     NEEDS_CLUSTER},
    {"recover", "recover NAME [--log PATH] [--discard]", ctl_recover, 1, 1, LOG | DISCARD,
     NEEDS_CLUSTER},
    {"log", "log PATH", ctl_log, 1, 1, 0, NEEDS_NOTHING},
    {"drill", "drill [SCENARIO...]", ctl_drill, 0, SIZE_MAX,
     JSON | LIST | LOGGING | FLUSH | SEED | DIR, NEEDS_NOTHING},
};

static const struct option options[] = {
    CLI_OPTIONS,
    {"json", no_argument, NULL, JSON},
    {"log", required_argument, NULL, LOG},
    {"discard", no_argument, NULL, DISCARD},
    {"list", no_argument, NULL, LIST},
    {"logging", required_argument, NULL, LOGGING},
    {"flush", required_argument, NULL, FLUSH},
    {"seed", required_argument, NULL, SEED},
    {"dir", required_argument, NULL, DIR},
    {"name", required_argument, NULL, NAME},
    {"count", required_argument, NULL, COUNT},
    {"force", no_argument, NULL, FORCE},
    {"yes", no_argument, NULL, YES},
    {"client", no_argument, NULL, CLIENT},
    {"server", no_argument, NULL, SERVER},
    {"log-level", required_argument, NULL, LOG_LEVEL},
    {"unit", no_argument, NULL, UNIT},
    {"cancel", no_argument, NULL, CANCEL},
    {"if-needed", no_argument, NULL, IF_NEEDED},
    {0},
};

/* Returns the bits of the options that were given. */
static int take_options(struct invocation *call, int argc, char **argv)
{
    int given = 0;

    for (int bit; (bit = cli_next(&call->cli, argc, argv, CLI_LETTERS "n:l:", options)) != -1;) {
        bit = bit == 'n' ? NAME : bit == 'l' ? LOG_LEVEL : bit;
        given |= bit;
        call->log = bit == LOG ? optarg : call->log;
        call->logging = bit == LOGGING ? optarg : call->logging;
        call->flush = bit == FLUSH ? optarg : call->flush;
        call->seed = bit == SEED ? optarg : call->seed;
        call->dir = bit == DIR ? optarg : call->dir;
        call->name = bit == NAME ? optarg : call->name;
        call->count = bit == COUNT ? optarg : call->count;
    }
    call->json = given & JSON;
    call->discard = given & DISCARD;
    call->list = given & LIST;
    call->force = given & FORCE;
    call->yes = given & YES;
    call->client = given & CLIENT;
    call->server = given & SERVER;
    call->unit = given & UNIT;
    call->cancel = given & CANCEL;
    call->if_needed = given & IF_NEEDED;
    return given;
}

static const struct command *parse(struct invocation *call, int argc, char **argv)
{
    int given = take_options(call, argc, argv);
    const struct command *command = commands;

    if (optind == argc)
        cli_misuse(&call->cli, "name a command");
    while (strcmp(command->name, argv[optind]) != 0) {
        if (++command == commands + COUNT_OF(commands))
            cli_misuse(&call->cli, "there is no command \"%s\"", argv[optind]);
    }
    call->arguments = argv + optind + 1;
    call->argument_count = (size_t)(argc - optind - 1);
    if (call->argument_count < command->least_arguments ||
        call->argument_count > command->most_arguments)
        cli_misuse(&call->cli, "the call is `deferctl %s`", command->usage);
    for (const struct option *option = options; option->name; option++) {
        if (option->val >= JSON && (option->val & given & ~command->options))
            cli_misuse(&call->cli, "`%s` takes no --%s", command->name, option->name);
    }
    return command;
}

static int run_with_cluster(struct invocation *call, const struct command *command)
{
    struct failure failure;
    struct io *io = uring_create("deferctl", &failure);
    int exit_code;

    if (!io)
        return cli_fail(&call->cli, "%s", failure.text);
    admin_client_init(&call->admin, io, &call->conf, uring_run);
    exit_code = command->run(call);
    uring_destroy(io);
    return exit_code;
}

int main(int argc, char **argv)
{
    struct invocation call = {.cli = {.program = "deferctl", .help = help}};
    const struct command *command = parse(&call, argc, argv);
    int exit_code;

    if (command->needs != NEEDS_NOTHING) {
        cli_load(&call.cli, &call.conf);
        cli_load_keys(&call.cli, &call.conf, NULL);
    }
    exit_code =
        command->needs == NEEDS_CLUSTER ? run_with_cluster(&call, command) : command->run(&call);
    conf_free(&call.conf);
    return fflush(stdout) == 0 ? exit_code : cli_fail(&call.cli, "cannot write the output");
}
