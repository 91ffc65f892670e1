#include "ctl/common/admin_request.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    AGAIN_MS = 100
};

/* To one authority. */
struct plea {
    struct conf_authority authority;
    struct query queries[AUTHORITY_SERVERS_MAX];
    uint64_t asked_ms[AUTHORITY_SERVERS_MAX];
    bool is_absent[AUTHORITY_SERVERS_MAX]; /* as of its last query */
    bool is_done;
};

static void ask(struct petition *petition, struct plea *plea, size_t at)
{
    const struct conf_volume *volume = plea->authority.volume;

    query_free(&plea->queries[at]);
    plea->asked_ms[at] = io_now_ms(petition->asker->io);
    query_authority(&plea->queries[at], petition->asker, plea->authority.servers[at],
                    volume ? volume->name : "", petition->type, petition->argument);
}

static void add_text(struct petition *petition, const char *text, size_t length)
{
    char *longer;

    ASSERT(asprintf(&longer, "%s%.*s", petition->text, (int)length, text) >= 0);
    free(petition->text);
    petition->text = longer;
}

/* What was done comes first, and then the reason for stopping. */
static void take_answer(struct petition *petition, const struct query *query,
                        const struct conf_node *server)
{
    const char *last_break, *reason;

    ASSERT(query->text);
    last_break = strrchr(query->text, '\n');
    reason = last_break ? last_break + 1 : query->text;
    add_text(petition, query->text, (size_t)(reason - query->text));
    if (query->result == 0 || query->result == -EBUSY || petition->has_failed)
        return;
    if (query->result == -ENOTCONN)
        failure_set(&petition->failure, "no answer from server %s at %s: %s", server->name,
                    server->address.text, reason);
    else if (query->result == -EPROTONOSUPPORT)
        failure_set(&petition->failure, "server %s: %s; upgrade it", server->name, reason);
    else
        failure_set(&petition->failure, "%s", reason);
}

static bool all_are_absent(const struct plea *plea)
{
    return plea->is_absent[0] && (plea->authority.server_count == 1 || plea->is_absent[1]);
}

static void advance(struct petition *petition, struct plea *plea)
{
    for (size_t i = 0; i < plea->authority.server_count && !plea->is_done; i++) {
        const struct query *query = &plea->queries[i];

        if (!query->is_done)
            continue;
        plea->is_absent[i] = query->result == -ENOTCONN;
        plea->is_done = plea->is_absent[i] ? all_are_absent(plea) : query->result != -EBUSY;
        if (!plea->is_done && io_now_ms(petition->asker->io) < plea->asked_ms[i] + AGAIN_MS)
            continue;
        take_answer(petition, query, plea->authority.servers[i]);
        if (plea->is_done)
            petition->has_failed |= query->result < 0;
        else
            ask(petition, plea, i);
    }
}

bool petition_wait(struct petition *petition, uint64_t duration_ms)
{
    struct io *io = petition->asker->io;

    for (uint64_t end_ms = io_now_ms(io) + duration_ms;;) {
        bool is_done = true;

        for (struct plea *plea = petition->pleas; plea < petition->pleas + petition->plea_count;
             plea++) {
            advance(petition, plea);
            is_done &= plea->is_done;
        }
        if (is_done || io_now_ms(io) >= end_ms)
            return is_done;
        asker_turn(petition->asker, min_u64(AGAIN_MS, end_ms - io_recent_ms(io)));
    }
}

static bool is_concerned(const struct petition *petition, const struct conf_authority *authority)
{
    const struct conf *conf = petition->asker->conf;
    const struct conf_node *node = conf_find_node(conf, petition->argument);
    bool is_drain = petition->type == MESSAGE_ADMIN_DRAIN;

    /* A server is a member only where it runs the authority itself. */
    if (!is_drain && node && node->is_server && conf_keeping_server(authority) != node)
        return false;
    for (size_t i = 0; i < conf->volume_count; i++) {
        if (conf_authority_has(authority, &conf->volumes[i]) &&
            (!is_drain || !petition->argument[0] ||
             strcmp(conf->volumes[i].name, petition->argument) == 0))
            return true;
    }
    return false;
}

static struct petition petition_of(struct asker *asker, enum message_type type,
                                   const char *argument)
{
    struct petition petition = {.text = strdup(""),
                                .asker = asker,
                                .type = type,
                                .argument = argument,
                                .pleas = calloc(AUTHORITIES_MAX, sizeof(struct plea))};

    ASSERT(petition.text && petition.pleas);
    return petition;
}

static void add_plea(struct petition *petition, const struct conf_authority *authority)
{
    struct plea *plea = &petition->pleas[petition->plea_count++];

    plea->authority = *authority;
    for (size_t i = 0; i < authority->server_count; i++)
        ask(petition, plea, i);
}

void petition_start(struct petition *petition, struct asker *asker, enum message_type type,
                    const char *argument)
{
    *petition = petition_of(asker, type, argument);
    EACH_AUTHORITY (authority, asker->conf) {
        if (is_concerned(petition, &authority))
            add_plea(petition, &authority);
    }
}

void petition_start_at(struct petition *petition, struct asker *asker,
                       const struct conf_authority *authority, enum message_type type,
                       const char *argument)
{
    *petition = petition_of(asker, type, argument);
    add_plea(petition, authority);
}

void petition_print(struct petition *petition)
{
    for (char *line, *text = petition->text; (line = strsep(&text, "\n"));) {
        text_defuse(line);
        if (line[0])
            puts(line);
    }
}

void petition_free(struct petition *petition)
{
    for (size_t i = 0; i < petition->plea_count; i++) {
        for (size_t at = 0; at < AUTHORITY_SERVERS_MAX; at++)
            query_free(&petition->pleas[i].queries[at]);
    }
    free(petition->pleas);
    free(petition->text);
    *petition = (struct petition){0};
}
