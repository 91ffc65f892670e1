/* `deferctl volume move` and `deferctl volume unfence`. */
#include "ctl/common/admin_request.h"
#include "ctl/ctl.h"

#include <errno.h>

static int send_command(struct invocation *call, const struct conf_volume *volume, const char *host,
                        enum message_type type, const char *aim)
{
    struct conf_coordinator coordinator = conf_coordinator_of(&call->conf, volume);
    struct admin_request request;
    int exit_code = 0;

    admin_request_start_for_host(&request, &call->admin, &coordinator, type, volume->name, host);
    if (!admin_request_wait(&request, max_u64(4 * call->conf.lease_ms, 10000)))
        exit_code = cli_fail(&call->cli,
                             "cannot %s volume %s: its server has not confirmed that, but may "
                             "still do it; see `deferctl status`",
                             aim, volume->name);
    else if (!request.has_failed)
        admin_request_print(&request);
    else if (!call->if_needed || (request.result != -ENOTSUP && request.result != -EPROTONOSUPPORT))
        exit_code = cli_fail(&call->cli, "cannot %s volume %s: %s", aim, volume->name,
                             request.failure.text);
    admin_request_free(&request);
    return exit_code;
}

static const char *choose_host(const struct invocation *call, bool is_move)
{
    const char *host = call->argument_count > 2 ? call->arguments[2] : NULL;

    if (!host)
        return cli_find_client(&call->cli, &call->conf, call->name)->name;
    if (call->name)
        cli_misuse(&call->cli, "name the client either with -n or after the volume");
    /* A fenced host may have left the config since. */
    if (strlen(host) >= NAME_BYTES || !host[0] || (is_move && !conf_find_node(&call->conf, host)))
        cli_misuse(&call->cli, "the config has no client \"%s\"", host);
    return host;
}

int ctl_volume(struct invocation *call)
{
    const struct conf_volume *volume = conf_find_volume(&call->conf, call->arguments[1]);
    const char *action = call->arguments[0], *host;
    bool is_move = strcmp(action, "move") == 0;

    if (!is_move && strcmp(action, "unfence") != 0)
        cli_misuse(&call->cli, "`volume` takes `move` or `unfence`, not \"%s\"", action);
    if (!is_move && (call->cancel || call->if_needed))
        cli_misuse(&call->cli, "`volume unfence` takes no --cancel or --if-needed");
    if (!volume)
        cli_misuse(&call->cli, "the config has no volume \"%s\"", call->arguments[1]);
    host = choose_host(call, is_move);
    if (!is_move)
        return send_command(call, volume, host, MESSAGE_UNFENCE, "unfence a host of");
    return call->cancel
               ? send_command(call, volume, host, MESSAGE_CANCEL_MOVE, "cancel the move of")
               : send_command(call, volume, host, MESSAGE_MOVE, "move");
}
