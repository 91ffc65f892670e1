/* `deferctl reload`: makes each node read its config file again, and prints the replies. */
#include "ctl/common/table.h"
#include "ctl/ctl.h"

#include <errno.h>
#include <stdlib.h>

enum {
    /* A server answers only once it has opened the new volumes' stores. */
    ANSWER_MS = 60000,
};

/* Returns whether the node has applied the config. */
static bool print_answer(const struct conf_node *node, const struct query *query)
{
    if (!query->is_done)
        table_print_line("%s: no answer", node->name);
    else if (query->result == -EPROTONOSUPPORT)
        table_print_line("%s: %s; send it SIGHUP, and read its messages", node->name, query->text);
    else if (query->was_refused)
        table_print_line("%s: not reloaded, as it refuses deferctl: %s%s", node->name, query->text,
                         query->has_wrong_key
                             ? ". All nodes must get a new key as `second_key_file` first"
                             : "");
    else if (query->result == -ENOTCONN)
        table_print_line("%s: not reloaded, as there is no answer at %s: %s", node->name,
                         node->address.text, query->text);
    else
        table_print_line("%s: %s", node->name, query->text);
    return query->is_done && query->result == 0;
}

static bool reload_nodes(struct invocation *call, const struct conf_node *nodes, size_t count)
{
    struct query *queries = calloc(count + 1, sizeof *queries);
    bool is_applied = true;

    ASSERT(queries);
    for (size_t i = 0; i < count; i++)
        query_start(&queries[i], &call->admin, &nodes[i], MESSAGE_RELOAD, "");
    if (count > 0)
        admin_client_wait(&call->admin, queries, count, ANSWER_MS);
    for (size_t i = 0; i < count; i++) {
        is_applied &= print_answer(&nodes[i], &queries[i]);
        query_free(&queries[i]);
    }
    free(queries);
    return is_applied;
}

int ctl_reload(struct invocation *call)
{
    const struct conf *conf = &call->conf;
    const struct conf_node *node = ctl_choose_node(call);
    bool is_applied;

    if (node)
        return reload_nodes(call, node, 1) ? 0 : 1;
    /* Reload the servers first, so that they know any new volume before a client asks for it. */
    is_applied = reload_nodes(call, conf->servers, conf->server_count);
    is_applied &= reload_nodes(call, conf->clients, conf->client_count);
    return is_applied ? 0 : 1;
}
