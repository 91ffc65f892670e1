#include "ctl/ctl.h"

const struct conf_node *ctl_choose_node(const struct invocation *call)
{
    if (call->client && call->server)
        cli_misuse(&call->cli, "give either --client or --server");
    if (call->client)
        return cli_find_client(&call->cli, &call->conf, call->name);
    if (call->server)
        return cli_find_server(&call->cli, &call->conf, call->name);
    if (call->name && !conf_find_node(&call->conf, call->name))
        cli_misuse(&call->cli, "the config has no node \"%s\"", call->name);
    return call->name ? conf_find_node(&call->conf, call->name) : NULL;
}
