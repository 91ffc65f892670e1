/* `deferctl cache drop` and `deferctl cache warm`. */
#include "ctl/common/admin_request.h"
#include "ctl/common/table.h"
#include "ctl/ctl.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    /* A client answers once it has loaded its index, and has saved it again. */
    ANSWER_MS = 120000,
    POLL_MS = 250,
    POLLS_PER_LINE = 8,
};

static void explain(const struct conf_node *node, const struct query *query, const char *text,
                    struct failure *failure)
{
    if (!query->is_done)
        failure_set(failure, "%s: no answer", node->name);
    else if (query->result == -ENOTCONN && !query->was_refused)
        failure_set(failure, "%s: no answer at %s: %s", node->name, node->address.text, text);
    else
        failure_set(failure, "%s: %s", node->name, text);
}

/* Drop. */

/* Retiring the change maps also reaches the disk caches of clients that are down. */
static bool drop_at_servers(struct invocation *call, const char *volume)
{
    struct admin_request request;
    bool is_done;

    admin_request_start(&request, &call->admin, MESSAGE_CACHE_DROP, volume);
    is_done = admin_request_wait(&request, max_u64(4 * call->conf.lease_ms, 10000));
    if (!is_done || request.has_failed)
        cli_fail(&call->cli, "cannot empty the servers' caches: %s",
                 request.failure.text[0] ? request.failure.text
                                         : "no answer; see `deferctl status`");
    is_done &= !request.has_failed;
    admin_request_free(&request);
    return is_done;
}

static bool drop_at_clients(struct invocation *call, const struct conf_node *clients, size_t count,
                            const char *volume)
{
    struct query *queries = calloc(count + 1, sizeof *queries);
    bool is_done = true;

    ASSERT(queries);
    for (size_t i = 0; i < count; i++)
        query_start(&queries[i], &call->admin, &clients[i], MESSAGE_CACHE_DROP, volume);
    if (count > 0)
        admin_client_wait(&call->admin, queries, count, ANSWER_MS);
    for (size_t i = 0; i < count; i++) {
        struct failure failure;

        if (queries[i].is_done && queries[i].result == 0) {
            table_print_line("%s: emptied", clients[i].name);
        } else {
            explain(&clients[i], &queries[i], queries[i].text, &failure);
            cli_fail(&call->cli, "cannot empty the cache of %s", failure.text);
            is_done = false;
        }
        query_free(&queries[i]);
    }
    free(queries);
    return is_done;
}

/* Nothing can be saved for such a volume, so its server forgets the drop when it restarts. */
static bool has_fixed_map(const struct conf *conf, const char *name)
{
    EACH_VOLUME (volume, conf) {
        if (volume->backing_kind == BACKING_RBD && volume->read_only && volume->exclusive_backing &&
            (!name[0] || strcmp(name, volume->name) == 0))
            return true;
    }
    return false;
}

static int drop(struct invocation *call, const struct conf_node *client, const char *volume)
{
    bool is_done;

    if (client)
        return drop_at_clients(call, client, 1, volume) ? 0 : 1;
    is_done = drop_at_servers(call, volume);
    if (drop_at_clients(call, call->conf.clients, call->conf.client_count, volume))
        return is_done ? 0 : 1;
    if (is_done && !has_fixed_map(&call->conf, volume))
        table_print_line("The servers have made all disk caches invalid, also where that failed.");
    return 1;
}

/* Warm. */

/* The text is complete lines of progress, and then the outcome. */
static const char *last_line(const struct query *query)
{
    const char *last_break = query->text ? strrchr(query->text, '\n') : NULL;

    return last_break ? last_break + 1 : query->text ? query->text : "";
}

static void show_progress(const struct query *query, bool is_on_terminal)
{
    const char *end = last_line(query), *start;
    char line[256];

    if (!query->text || end == query->text)
        return;
    for (start = --end; start > query->text && start[-1] != '\n';)
        start--;
    snprintf(line, sizeof line, "%.*s", (int)(end - start), start);
    text_sanitize(line);
    printf(is_on_terminal ? "\r\033[K%s" : "%s\n", line);
    fflush(stdout);
}

static int warm(struct invocation *call, const struct conf_node *client, const char *volume)
{
    bool is_on_terminal = isatty(STDOUT_FILENO);
    struct failure outcome;
    struct query query;
    int result;

    query_start(&query, &call->admin, client, MESSAGE_CACHE_WARM, volume);
    for (unsigned polls = 1; !admin_client_wait(&call->admin, &query, 1, POLL_MS); polls++) {
        if (is_on_terminal || polls % POLLS_PER_LINE == 0)
            show_progress(&query, is_on_terminal);
    }
    if (is_on_terminal)
        printf("\r\033[K");
    fflush(stdout);
    explain(client, &query, last_line(&query), &outcome);
    result = query.result;
    query_free(&query);
    if (result < 0)
        return cli_fail(&call->cli, "cannot warm the cache of %s", outcome.text);
    table_print_line("%s", outcome.text);
    return 0;
}

int ctl_cache(struct invocation *call)
{
    const char *volume = call->argument_count > 1 ? call->arguments[1] : "";
    bool is_warm = strcmp(call->arguments[0], "warm") == 0;
    const struct conf_node *client = NULL;

    if (!is_warm && strcmp(call->arguments[0], "drop") != 0)
        cli_misuse(&call->cli, "`cache` takes `drop` or `warm`, not \"%s\"", call->arguments[0]);
    if (is_warm && call->argument_count < 2)
        cli_misuse(&call->cli, "the call is `deferctl cache warm [-n NAME] VOLUME`");
    if (call->argument_count > 1 && !conf_find_volume(&call->conf, volume))
        cli_misuse(&call->cli, "the config has no volume \"%s\"", volume);
    if (call->name || is_warm)
        client = cli_find_client(&call->cli, &call->conf, call->name);
    return is_warm ? warm(call, client, volume) : drop(call, client, volume);
}
