#include "cluster/process_hooks.h"

#include <errno.h>

static enum verdict refuse_message(struct link *link, const struct message *message)
{
    (void)link;
    (void)message;
    return VERDICT_INVALID;
}

static void link_closed(struct link *link)
{
    ((struct reload_asker *)link->owner)->link = NULL;
}

static void answer(struct link *link, int result, const char *text)
{
    status_reply(link, result, text);
    link_finish(link);
}

void process_take_reload(struct process *process, struct link *link)
{
    static const struct link_handler handler = {.message = refuse_message, .closed = link_closed};

    for (size_t i = 0; process && i < PROCESS_ASKERS_MAX; i++) {
        if (process->askers[i].link)
            continue;
        process->askers[i] = (struct reload_asker){link, process->reload(process)};
        link->handler = &handler;
        link->owner = &process->askers[i];
        return;
    }
    answer(link, -EIO, process ? "too many reloads are waiting" : "it has no config file");
}

void process_answer_reload(struct process *process, uint64_t number, bool is_applied,
                           const char *outcome)
{
    for (struct reload_asker *at = process->askers; at < process->askers + PROCESS_ASKERS_MAX;
         at++) {
        if (!at->link || at->number > number)
            continue;
        answer(at->link, is_applied ? 0 : -EIO, outcome);
        at->link = NULL;
    }
}
