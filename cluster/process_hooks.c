#include "cluster/process_hooks.h"

#include <errno.h>

static enum handler_result refuse_message(struct link *link, const struct message *message)
{
    (void)link;
    (void)message;
    return HANDLER_INVALID;
}

static void link_closed(struct link *link)
{
    ((struct reload_waiter *)link->user)->link = NULL;
}

static void answer(struct link *link, int result, const char *text)
{
    status_reply(link, result, text);
    link_finish(link);
}

void process_take_reload(struct process *process, struct link *link)
{
    static const struct link_handler handler = {.message = refuse_message, .closed = link_closed};

    for (size_t i = 0; process && i < PROCESS_WAITERS_MAX; i++) {
        if (process->waiters[i].link)
            continue;
        process->waiters[i] = (struct reload_waiter){link, process->reload(process)};
        link->handler = &handler;
        link->user = &process->waiters[i];
        return;
    }
    answer(link, -EIO, process ? "too many reloads are waiting" : "it has no config file");
}

void process_answer_reload(struct process *process, uint64_t number, bool is_applied,
                           const char *outcome)
{
    for (struct reload_waiter *at = process->waiters; at < process->waiters + PROCESS_WAITERS_MAX;
         at++) {
        if (!at->link || at->number > number)
            continue;
        answer(at->link, is_applied ? 0 : -EIO, outcome);
        at->link = NULL;
    }
}
