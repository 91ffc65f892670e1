#include "cluster/process.h"

#include <errno.h>

void process_answer_reload(struct process *process, struct link *link)
{
    struct failure outcome = {"it has no config file"};
    bool is_applied = process && process->reload(process, &outcome);

    status_reply(link, is_applied ? 0 : -EIO, outcome.text);
}
