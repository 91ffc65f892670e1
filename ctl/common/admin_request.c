#include "ctl/common/admin_request.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    AGAIN_MS = 100
};

/* The part of a request that goes to one coordinator. */
struct request_target {
    struct conf_coordinator coordinator;
    struct query queries[COORDINATOR_SERVERS_MAX];
    uint64_t asked_ms[COORDINATOR_SERVERS_MAX];
    bool is_absent[COORDINATOR_SERVERS_MAX]; /* as of its last query */
    bool is_done;
};

static void ask(struct admin_request *request, struct request_target *target, size_t at)
{
    const struct conf_volume *volume = target->coordinator.volume;

    query_free(&target->queries[at]);
    target->asked_ms[at] = io_now_ms(request->admin->io);
    query_coordinator(&target->queries[at], request->admin, target->coordinator.servers[at],
                      volume ? volume->name : "", request->type, request->argument);
    target->queries[at].host = request->host;
}

static void add_text(struct admin_request *request, const char *text, size_t length)
{
    char *longer;

    ASSERT(asprintf(&longer, "%s%.*s", request->text, (int)length, text) >= 0);
    free(request->text);
    request->text = longer;
}

/* The reply's complete lines say what was done. The rest is the reason for stopping. */
static void take_answer(struct admin_request *request, const struct query *query,
                        const struct conf_node *server)
{
    const char *last_break, *reason;

    ASSERT(query->text);
    last_break = strrchr(query->text, '\n');
    reason = last_break ? last_break + 1 : query->text;
    add_text(request, query->text, (size_t)(reason - query->text));
    if (query->result == 0 || query->result == -EBUSY || request->has_failed)
        return;
    request->result = query->result;
    if (query->result == -ENOTCONN)
        failure_set(&request->failure, "no answer from server %s at %s: %s", server->name,
                    server->address.text, reason);
    else if (query->result == -EPROTONOSUPPORT)
        failure_set(&request->failure, "server %s: %s; upgrade it", server->name, reason);
    else
        failure_set(&request->failure, "%s", reason);
}

static bool all_are_absent(const struct request_target *target)
{
    return target->is_absent[0] && (target->coordinator.server_count == 1 || target->is_absent[1]);
}

static void advance(struct admin_request *request, struct request_target *target)
{
    for (size_t i = 0; i < target->coordinator.server_count && !target->is_done; i++) {
        const struct query *query = &target->queries[i];

        if (!query->is_done)
            continue;
        target->is_absent[i] = query->result == -ENOTCONN;
        target->is_done = target->is_absent[i] ? all_are_absent(target) : query->result != -EBUSY;
        if (!target->is_done && io_now_ms(request->admin->io) < target->asked_ms[i] + AGAIN_MS)
            continue;
        take_answer(request, query, target->coordinator.servers[i]);
        if (target->is_done)
            request->has_failed |= query->result < 0;
        else
            ask(request, target, i);
    }
}

bool admin_request_wait(struct admin_request *request, uint64_t duration_ms)
{
    struct io *io = request->admin->io;

    for (uint64_t end_ms = io_now_ms(io) + duration_ms;;) {
        bool is_done = true;

        for (struct request_target *target = request->targets;
             target < request->targets + request->target_count; target++) {
            advance(request, target);
            is_done &= target->is_done;
        }
        if (is_done || io_now_ms(io) >= end_ms)
            return is_done;
        admin_client_turn(request->admin, min_u64(AGAIN_MS, end_ms - io_recent_ms(io)));
    }
}

static bool is_concerned(const struct admin_request *request,
                         const struct conf_coordinator *coordinator)
{
    const struct conf *conf = request->admin->conf;
    const struct conf_node *node = conf_find_node(conf, request->argument);
    bool is_for_volume = request->type != MESSAGE_ADMIN_DISCARD;

    /* A server is a member only of a coordinator that it runs itself. */
    if (!is_for_volume && node && node->is_server && conf_keeper_server(coordinator) != node)
        return false;
    for (size_t i = 0; i < conf->volume_count; i++) {
        if (conf_coordinator_has(coordinator, &conf->volumes[i]) &&
            (!is_for_volume || !request->argument[0] ||
             strcmp(conf->volumes[i].name, request->argument) == 0))
            return true;
    }
    return false;
}

static struct admin_request admin_request_of(struct admin_client *admin, enum message_type type,
                                             const char *argument)
{
    struct admin_request request = {.text = strdup(""),
                                    .admin = admin,
                                    .type = type,
                                    .argument = argument,
                                    .targets =
                                        calloc(COORDINATORS_MAX, sizeof(struct request_target))};

    ASSERT(request.text && request.targets);
    return request;
}

static void add_target(struct admin_request *request, const struct conf_coordinator *coordinator)
{
    struct request_target *target = &request->targets[request->target_count++];

    target->coordinator = *coordinator;
    for (size_t i = 0; i < coordinator->server_count; i++)
        ask(request, target, i);
}

void admin_request_start(struct admin_request *request, struct admin_client *admin,
                         enum message_type type, const char *argument)
{
    *request = admin_request_of(admin, type, argument);
    EACH_COORDINATOR (coordinator, admin->conf) {
        if (is_concerned(request, &coordinator))
            add_target(request, &coordinator);
    }
}

void admin_request_start_at(struct admin_request *request, struct admin_client *admin,
                            const struct conf_coordinator *coordinator, enum message_type type,
                            const char *argument)
{
    *request = admin_request_of(admin, type, argument);
    add_target(request, coordinator);
}

void admin_request_start_for_host(struct admin_request *request, struct admin_client *admin,
                                  const struct conf_coordinator *coordinator,
                                  enum message_type type, const char *volume, const char *host)
{
    *request = admin_request_of(admin, type, volume);
    request->host = host;
    add_target(request, coordinator);
}

void admin_request_print(struct admin_request *request)
{
    for (char *line, *text = request->text; (line = strsep(&text, "\n"));) {
        text_sanitize(line);
        if (line[0])
            puts(line);
    }
}

void admin_request_free(struct admin_request *request)
{
    for (size_t i = 0; i < request->target_count; i++) {
        for (size_t at = 0; at < COORDINATOR_SERVERS_MAX; at++)
            query_free(&request->targets[i].queries[at]);
    }
    free(request->targets);
    free(request->text);
    *request = (struct admin_request){0};
}
