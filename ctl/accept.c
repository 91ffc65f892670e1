/* `deferctl accept`: tells a server to use a store or a state that it could not verify. */
#include "ctl/common/admin_request.h"
#include "ctl/common/cluster_status.h"
#include "ctl/common/table.h"
#include "ctl/ctl.h"

#include <stdio.h>
#include <strings.h>
#include <unistd.h>

enum {
    LOOK_EVERY_MS = 50,
    SLACK_MS = 5000,
};

struct subject {
    const struct conf_volume *volume; /* NULL for a server's own state */
    struct conf_coordinator coordinator;
};

static struct subject find_subject(const struct invocation *call)
{
    const struct conf *conf = &call->conf;
    const char *kind = call->arguments[0], *name = call->arguments[1];
    const struct conf_volume *volume = conf_find_volume(conf, name);
    const struct conf_node *node = conf_find_node(conf, name);

    if (strcmp(kind, "store") == 0 && !volume)
        cli_misuse(&call->cli, "the config has no volume \"%s\"", name);
    if (strcmp(kind, "store") == 0)
        return (struct subject){volume, conf_coordinator_of(conf, volume)};
    if (strcmp(kind, "state") != 0)
        cli_misuse(&call->cli, "the call is `deferctl accept store VOLUME` or `deferctl accept "
                               "state SERVER`");
    if (!node || !node->is_server)
        cli_misuse(&call->cli, "the config has no server \"%s\"", name);
    return (struct subject){NULL, conf_server_coordinator(node)};
}

static bool is_confirmed(const struct subject *subject)
{
    char answer[16] = "";

    if (subject->volume)
        table_print_line("If %s does not have the data of volume %s, its users will read wrong "
                         "data, and it will be overwritten.",
                         subject->volume->backing, subject->volume->name);
    else
        table_print_line("Writes that were not destaged will be lost for good, even if the right "
                         "state turns up later.");
    printf("Accept it? [y/N] ");
    fflush(stdout);
    return fgets(answer, sizeof answer, stdin) &&
           (strcasecmp(answer, "y\n") == 0 || strcasecmp(answer, "yes\n") == 0);
}

/* Returns whether the volume's server is using its store. If not, `advice` says why. */
static bool is_in_use(struct invocation *call, const struct conf_volume *volume,
                      struct failure *advice)
{
    json_t *cluster = cluster_status_collect(&call->admin, NULL);
    const json_t *view = status_json_find(cluster, "volumes", volume->name);
    const json_t *health = status_json_find_health(
        status_json_find(cluster, "nodes", status_json_text(view, "server")), HEALTH_OF_STORE,
        volume->name);
    bool is_used = status_json_is(health, health_state_names[HEALTH_OK]) ||
                   status_json_is(health, health_state_names[HEALTH_DAMAGED]);

    failure_set(advice, "volume %s is %s: %s", volume->name, status_json_text(view, "state"),
                status_json_text(view, "advice"));
    json_decref(cluster);
    return is_used;
}

int ctl_accept(struct invocation *call)
{
    struct subject subject = find_subject(call);
    uint64_t timeout_ms = 2 * call->conf.lease_ms + SLACK_MS, end_ms;
    struct failure failure = {"the server has not finished; see `deferctl status`"};
    struct admin_request request;
    bool is_done;

    if (!call->yes && !isatty(STDIN_FILENO))
        cli_misuse(&call->cli, "a wrong `accept` destroys data, so it needs a terminal or --yes");
    if (!call->yes && !is_confirmed(&subject))
        return cli_fail(&call->cli, "nothing was changed");
    admin_request_start_at(&request, &call->admin, &subject.coordinator,
                           subject.volume ? MESSAGE_ACCEPT_STORE : MESSAGE_ACCEPT_STATE,
                           subject.volume ? subject.volume->name : "");
    is_done = admin_request_wait(&request, timeout_ms) && !request.has_failed;
    if (request.has_failed)
        failure = request.failure;
    admin_request_print(&request);
    admin_request_free(&request);
    /* The server checks the store again and saves its state before it serves the volume. */
    end_ms = io_now_ms(call->admin.io) + timeout_ms;
    while (is_done && subject.volume && !is_in_use(call, subject.volume, &failure)) {
        is_done = io_now_ms(call->admin.io) < end_ms;
        admin_client_wait(&call->admin, NULL, 0, LOOK_EVERY_MS);
    }
    return is_done ? 0 : cli_fail(&call->cli, "%s", failure.text);
}
