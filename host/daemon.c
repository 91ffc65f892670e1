#include "host/daemon.h"

#include "base/diag.h"
#include "base/io/device_driver.h"
#include "base/io/uring.h"
#include "host/http.h"
#include "host/reloader.h"
#include "host/socket_group.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

struct daemon {
    const struct cli *cli;
    const struct daemon_handler *handler;
    struct conf *conf;
    const struct conf_node *self;
    struct io *io;
    void *node;
    struct reloader reloader;
    struct io_request signals;
    struct http http;
};

void daemon_take_option(const struct cli *cli, struct daemon_options *options, int letter)
{
    static const char *const levels[] = {"info", "warning", "error", NULL};

    if (letter == 'n')
        options->name = optarg;
    if (letter == 'l' && conf_find_choice(levels, optarg) < 0)
        cli_misuse(cli, "--log-level is info, warning or error, not \"%s\"", optarg);
    if (letter == 'l')
        options->level = (enum diag_level)conf_find_choice(levels, optarg);
}

static void apply_reload(struct reloader *reloader, struct reload *reload)
{
    struct daemon *daemon = container_of(reloader, struct daemon, reloader);

    daemon->handler->reload(daemon->node, reload);
}

static void signal_arrived(struct io_request *request, int result)
{
    struct daemon *daemon = container_of(request, struct daemon, signals);
    struct signalfd_siginfo signal;

    (void)result;
    io_submit(daemon->io, request);
    if (read(request->handle, &signal, sizeof signal) != sizeof signal)
        return;
    if (signal.ssi_signo != SIGHUP) {
        daemon->reloader.is_stopping = true;
        sd_notify(0, "STOPPING=1");
        daemon->handler->stop(daemon->node);
    } else {
        daemon->reloader.process.reload(&daemon->reloader.process);
    }
}

static void take_signals(struct daemon *daemon, sigset_t *signals)
{
    sigaddset(signals, SIGTERM);
    sigaddset(signals, SIGINT);
    sigprocmask(SIG_BLOCK, signals, NULL);
    daemon->signals =
        (struct io_request){.done = signal_arrived,
                            .action = IO_POLL,
                            .handle = signalfd(-1, signals, SFD_NONBLOCK | SFD_CLOEXEC),
                            .length = POLLIN};
    ASSERT(daemon->signals.handle >= 0);
    io_submit(daemon->io, &daemon->signals);
}

static json_t *status(struct http *http)
{
    struct daemon *daemon = container_of(http, struct daemon, http);

    return daemon->handler->status(daemon->node);
}

static int serve(struct daemon *daemon)
{
    const struct conf_node *self = daemon->self;
    struct failure failure;
    sigset_t signals;
    gid_t group;
    int exit_code;

    /* Block only SIGHUP: a reload must wait for startup, but SIGTERM may end a slow one. */
    sigemptyset(&signals);
    sigaddset(&signals, SIGHUP);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    if (!socket_group_prepare(self, &group, &failure)) {
        cli_fail(daemon->cli, "%s", failure.text);
        return EXIT_USAGE;
    }
    daemon->reloader = (struct reloader){.io = daemon->io,
                                         .path = cli_conf_path(daemon->cli),
                                         .conf = daemon->conf,
                                         .self = self,
                                         .apply = apply_reload};
    reloader_init(&daemon->reloader);
    daemon->node =
        daemon->handler->start(daemon->io, daemon->conf, self, &daemon->reloader.process, &failure);
    if (!daemon->node)
        return cli_fail(daemon->cli, "%s", failure.text);
    if (!socket_group_apply(daemon->io, self, group, &failure) ||
        (self->metrics.text[0] &&
         !http_start(&daemon->http, daemon->io, &self->metrics, &failure))) {
        exit_code = cli_fail(daemon->cli, "%s", failure.text);
    } else {
        take_signals(daemon, &signals);
        diag(daemon->io, DIAG_INFO, "started%s%s", self->nbd.text[0] ? "; NBD is on " : "",
             self->nbd.text);
        sd_notify(0, "READY=1");
        exit_code = uring_run(daemon->io);
    }
    if (daemon->handler->close)
        daemon->handler->close(daemon->node);
    reloader_release(&daemon->reloader);
    return exit_code;
}

int daemon_run(const struct cli *cli, const struct daemon_options *options, struct conf *conf,
               const struct conf_node *self, const struct daemon_handler *handler)
{
    struct daemon daemon = {
        .cli = cli, .handler = handler, .conf = conf, .self = self, .http.status = status};
    char label[2 * NAME_BYTES];
    struct failure failure;
    int exit_code, flusher_error;

    cli_load_keys(cli, conf, self);
    signal(SIGCHLD, SIG_DFL); /* waitpid() fails if SIGCHLD is inherited as ignored */
    /* Keep memory reclaim from making this process, or its io_uring threads, wait for a device that
     * this process serves. The call fails without CAP_SYS_RESOURCE. */
    flusher_error = prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) == 0 ? 0 : errno;
    snprintf(label, sizeof label, "%s%s%s", cli->program, self->name[0] ? " " : "", self->name);
    daemon.io = uring_create(label, &failure);
    if (daemon.io) {
        uring_set_level(daemon.io, options->level);
        /* A server needs the flag only on a host that may have nbd devices. */
        if (flusher_error && (!self->is_server || access("/sys/module/nbd", F_OK) == 0))
            diag(daemon.io, DIAG_WARNING, DEVICE_FLUSHER_WARNING, strerror(flusher_error));
        exit_code = serve(&daemon);
        uring_destroy(daemon.io);
    } else {
        exit_code = cli_fail(cli, "%s", failure.text);
    }
    conf_free(conf);
    return exit_code;
}
