/* For a node that will not return: stands in for it with its log, or gives its data up. */
#include "base/units.h"
#include "ctl/common/admin_request.h"
#include "ctl/common/progress.h"
#include "ctl/ctl.h"
#include "recovery/replica_node.h"

#include <stdio.h>

struct stand_in {
    struct conf_node node;
    struct page_pool pages;
    struct link_pool links;
    struct holder holder;
};

/* The node's last lease has to run out first. */
static uint64_t patience_ms(const struct invocation *call)
{
    return 3 * call->conf.lease_ms;
}

static bool open_stand_in(struct invocation *call, struct stand_in *stand_in,
                          struct failure *failure)
{
    const uint64_t ram_pages = 4096;
    struct io *io = call->asker.io;

    if (!text_copy(stand_in->node.log, sizeof stand_in->node.log, call->log))
        return FAIL(failure, "the log's path is too long");
    link_pool_init(&stand_in->links, io, ROSTERS_MAX + 8 * conf_authority_capacity(&call->conf),
                   call->conf.lease_ms, call->conf.link_keys);
    if (!holder_open(&stand_in->holder,
                     &(struct holder_options){.conf = &call->conf,
                                              .node = &stand_in->node,
                                              .links = &stand_in->links,
                                              .pages = &stand_in->pages,
                                              .ram_pages = ram_pages,
                                              .is_stand_in = true},
                     failure))
        return false;
    page_pool_allocate(&stand_in->pages, io);
    return true;
}

/* Returns whether all have taken it. Otherwise it still does what it can for those that have. */
static bool join(struct invocation *call, struct holder *holder, struct failure *failure)
{
    uint64_t deadline_ms = io_now_ms(holder->io) + patience_ms(call);
    const struct session *absent;

    holder_join(holder);
    while ((absent = memberships_find_absent(&holder->memberships)) && !absent->is_refused &&
           io_now_ms(holder->io) < deadline_ms)
        asker_wait(&call->asker, NULL, 0, 10);
    return !absent || FAIL(failure, "cannot stand in for %s at %s: %s", holder->hello.from,
                           absent->title, absent->cause);
}

static bool replay(struct invocation *call, const struct conf_node *node, struct failure *failure)
{
    struct stand_in *stand_in = io_allocate(call->asker.io, sizeof *stand_in);
    struct holder *holder = &stand_in->holder;
    struct watch watch;
    bool is_done, has_all;

    stand_in->node = *node;
    if (!open_stand_in(call, stand_in, failure))
        return false;
    has_all = join(call, holder, failure);
    if (has_all && !memberships_need_log(&holder->memberships))
        printf("No stream needs the log of %s.\n", node->name);
    watch_begin(&watch, &call->asker, "");
    do {
        asker_wait(&call->asker, NULL, 0, WATCH_EVERY_MS);
        is_done = (!has_all || !memberships_find_absent(&holder->memberships)) &&
                  !memberships_need_log(&holder->memberships);
    } while (!is_done && watch_look(&watch, failure));
    watch_end(&watch);
    memberships_leave(&holder->memberships);
    is_done &= has_all;
    asker_wait(&call->asker, NULL, 0, 10);
    if (is_done)
        printf("Recovered: nothing needs %s or its log any more.\n", node->name);
    return is_done;
}

static bool discard(struct invocation *call, const struct conf_node *node, struct failure *failure)
{
    struct petition petition;
    bool is_done;

    petition_start(&petition, &call->asker, MESSAGE_ADMIN_DISCARD, node->name);
    is_done = petition_wait(&petition, patience_ms(call) + call->conf.io_timeout_ms) &&
              !petition.has_failed;
    failure_set(failure, "%s",
                petition.has_failed ? petition.failure.text
                                    : "the server has not finished; see `deferctl status`");
    if (is_done && !petition.text[0])
        printf("Nothing is blocked on %s, so nothing was given up.\n", node->name);
    petition_print(&petition);
    petition_free(&petition);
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
