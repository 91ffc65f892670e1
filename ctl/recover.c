/* `deferctl recover`: replays the log of a node that will not return, or discards its data. */
#include "base/units.h"
#include "ctl/common/admin_request.h"
#include "ctl/common/progress.h"
#include "ctl/ctl.h"
#include "recovery/replica_node.h"

#include <stdio.h>

struct replay_node {
    struct conf_node node;
    struct page_pool pages;
    struct link_pool links;
    struct replica_node replica_node;
};

/* The lost node's last lease has to expire first. */
static uint64_t timeout_ms(const struct invocation *call)
{
    return 3 * call->conf.lease_ms;
}

static bool open_replay_node(struct invocation *call, struct replay_node *replay_node,
                             struct failure *failure)
{
    const uint64_t ram_pages = 4096;
    struct io *io = call->admin.io;

    if (!text_copy(replay_node->node.log, sizeof replay_node->node.log, call->log))
        return FAIL(failure, "the log's path is too long");
    link_pool_init(&replay_node->links, io,
                   STREAMS_MAX + 8 * conf_coordinator_capacity(&call->conf), call->conf.lease_ms,
                   call->conf.link_keys);
    if (!replica_node_open(&replay_node->replica_node,
                           &(struct replica_node_options){.conf = &call->conf,
                                                          .node = &replay_node->node,
                                                          .links = &replay_node->links,
                                                          .pages = &replay_node->pages,
                                                          .ram_pages = ram_pages,
                                                          .is_offline_replay = true},
                           failure))
        return false;
    page_pool_allocate(&replay_node->pages, io);
    return true;
}

/* Returns whether every coordinator has accepted this node. If not, the replay still goes ahead for
 * those that have. */
static bool join(struct invocation *call, struct replica_node *replica_node,
                 struct failure *failure)
{
    uint64_t deadline_ms = io_now_ms(replica_node->io) + timeout_ms(call);
    const struct session *absent;

    replica_node_join(replica_node);
    while ((absent = memberships_find_absent(&replica_node->memberships)) && !absent->is_refused &&
           io_now_ms(replica_node->io) < deadline_ms)
        admin_client_wait(&call->admin, NULL, 0, 10);
    return !absent || FAIL(failure, "cannot act as %s at %s: %s", replica_node->hello.from,
                           absent->title, absent->cause);
}

static bool replay(struct invocation *call, const struct conf_node *node, struct failure *failure)
{
    struct replay_node *replay_node = io_allocate(call->admin.io, sizeof *replay_node);
    struct replica_node *replica_node = &replay_node->replica_node;
    struct progress progress;
    bool is_done, has_all;

    replay_node->node = *node;
    if (!open_replay_node(call, replay_node, failure))
        return false;
    has_all = join(call, replica_node, failure);
    if (has_all && !memberships_need_log(&replica_node->memberships))
        printf("No stream needs the log of %s.\n", node->name);
    progress_begin(&progress, &call->admin, "");
    do {
        admin_client_wait(&call->admin, NULL, 0, PROGRESS_EVERY_MS);
        is_done = (!has_all || !memberships_find_absent(&replica_node->memberships)) &&
                  !memberships_need_log(&replica_node->memberships);
    } while (!is_done && progress_poll(&progress, failure));
    progress_end(&progress);
    memberships_leave(&replica_node->memberships);
    is_done &= has_all;
    admin_client_wait(&call->admin, NULL, 0, 10);
    if (is_done)
        printf("Recovered: nothing needs %s or its log any more.\n", node->name);
    return is_done;
}

static bool discard(struct invocation *call, const struct conf_node *node, struct failure *failure)
{
    struct admin_request request;
    bool is_done;

    admin_request_start(&request, &call->admin, MESSAGE_ADMIN_DISCARD, node->name);
    is_done = admin_request_wait(&request, timeout_ms(call) + call->conf.io_timeout_ms) &&
              !request.has_failed;
    failure_set(failure, "%s",
                request.has_failed ? request.failure.text
                                   : "the server has not finished; see `deferctl status`");
    if (is_done && !request.text[0])
        printf("Nothing is blocked on %s, so nothing was given up.\n", node->name);
    admin_request_print(&request);
    admin_request_free(&request);
    return is_done;
}

int ctl_recover(struct invocation *call)
{
    const struct conf_node *node = conf_find_node(&call->conf, call->arguments[0]);
    struct failure failure;

    if (!node)
        cli_misuse(&call->cli, "the config has no node \"%s\"", call->arguments[0]);
    if (!call->log == !call->discard)
        cli_misuse(&call->cli, "`recover` needs either --log PATH or --discard; try the log first");
    if (call->log && node->is_server)
        cli_misuse(&call->cli, "a server replays its own `log` when it starts");
    return (call->log ? replay : discard)(call, node, &failure)
               ? 0
               : cli_fail(&call->cli, "%s", failure.text);
}
