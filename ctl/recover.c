/* For a node that will not return: stands in for it with its log, or gives its data up. */
#include "base/units.h"
#include "ctl/ctl.h"
#include "ctl/watch.h"
#include "recovery/holder.h"

#include <errno.h>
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
    page_pool_init(&stand_in->pages, io, holder_pages_needed(ram_pages));
    link_pool_init(&stand_in->links, io, ROSTERS_MAX + 16, call->conf.lease_ms,
                   call->conf.link_keys);
    return holder_open(&stand_in->holder,
                       &(struct holder_options){.conf = &call->conf,
                                                .node = &stand_in->node,
                                                .links = &stand_in->links,
                                                .pages = &stand_in->pages,
                                                .ram_pages = ram_pages,
                                                .is_stand_in = true},
                       failure);
}

static bool join(struct invocation *call, struct holder *holder, struct failure *failure)
{
    const struct dialer *dialer = &holder->session.control;
    uint64_t deadline_ms = io_now_ms(holder->io) + patience_ms(call);

    holder_join(holder);
    while (!holder->session.is_up && !dialer->is_final && io_now_ms(holder->io) < deadline_ms)
        asker_wait(&call->asker, NULL, 0, 10);
    return holder->session.is_up ||
           FAIL(failure, "cannot stand in for %s: %s", holder->hello.from, dialer->cause);
}

static bool replay(struct invocation *call, const struct conf_node *node, struct failure *failure)
{
    struct stand_in *stand_in = io_allocate(call->asker.io, sizeof *stand_in);
    struct holder *holder = &stand_in->holder;
    struct watch watch;
    bool is_done;

    stand_in->node = *node;
    if (!open_stand_in(call, stand_in, failure) || !join(call, holder, failure))
        return false;
    if (!holder_is_needed(holder))
        printf("No stream needs the log of %s.\n", node->name);
    watch_begin(&watch, &call->asker, "");
    do {
        asker_wait(&call->asker, NULL, 0, WATCH_EVERY_MS);
        is_done = holder->session.is_up && !holder_is_needed(holder);
    } while (!is_done && watch_look(&watch, failure));
    watch_end(&watch);
    session_leave(&holder->session);
    asker_wait(&call->asker, NULL, 0, 10);
    if (is_done)
        printf("Recovered: nothing needs %s or its log any more.\n", node->name);
    return is_done;
}

static void print_lines(char *text)
{
    for (char *line; (line = strsep(&text, "\n"));) {
        text_defuse(line);
        if (line[0])
            puts(line);
    }
}

static bool discard(struct invocation *call, const struct conf_node *node, struct failure *failure)
{
    struct query query;
    char *last_line;
    bool is_done;

    query_start(&query, &call->asker, conf_server(&call->conf), MESSAGE_DISCARD, node->name);
    asker_wait(&call->asker, &query, 1, patience_ms(call) + call->conf.io_timeout_ms);
    is_done = query.is_done && query.result == 0;
    failure_set(failure, "the server has not finished; see `deferctl status`");
    /* What was given up comes first, then the reason for stopping. */
    if (query.is_done && query.result < 0) {
        last_line = strrchr(query.text, '\n');
        failure_set(failure, "%s%s", query.result == -ENOTCONN ? "no answer from the server: " : "",
                    last_line ? last_line + 1 : query.text);
        *(last_line ? last_line : query.text) = '\0';
    }
    if (is_done && !query.text[0])
        printf("Nothing is blocked on %s, so nothing was given up.\n", node->name);
    print_lines(query.text);
    query_free(&query);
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
    if (call->log && node == conf_server(&call->conf))
        cli_misuse(&call->cli, "a server replays its own `log` when it starts");
    return (call->log ? replay : discard)(call, node, &failure)
               ? 0
               : cli_fail(&call->cli, "%s", failure.text);
}
