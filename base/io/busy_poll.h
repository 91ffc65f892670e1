/* When the loop may spend its own time to save a wake-up, which takes longer than most events. */
#pragma once

#include "base/util.h"

enum {
    BUSY_POLL_US = 200
};

/* Stops a shortcut for a while each time it has held the loop up. Ready when zeroed. */
struct backoff {
    uint64_t resume_us;
};

static inline bool backoff_allows(const struct backoff *backoff, uint64_t now_us)
{
    return now_us >= backoff->resume_us;
}

void backoff_note(struct backoff *backoff, uint64_t start_us, uint64_t end_us);

/* Polling before sleep pays while events follow each other closely, so an idle process never polls.
 * Ready when zeroed. */
struct busy_poll {
    unsigned score;
    /* A poll offers its core to others. One that keeps it would have given way to a sleeper. */
    struct backoff crowding;
};

bool busy_poll_allows(const struct busy_poll *busy_poll, uint64_t now_us);

/* How long the loop had to wait for an event, polling or asleep. */
void busy_poll_note_wait(struct busy_poll *busy_poll, uint64_t waited_us);
