/* Decides when the event loop may busy-poll or block to avoid a thread wake-up. A wake-up takes
 * longer than handling most events. */
#pragma once

#include "base/util.h"

enum {
    BUSY_POLL_US = 200
};

/* Disables an optimization for a while each time it has stalled the loop. Ready when zeroed. */
struct backoff {
    uint64_t resume_us;
};

static inline bool backoff_allows(const struct backoff *backoff, uint64_t now_us)
{
    return now_us >= backoff->resume_us;
}

void backoff_note(struct backoff *backoff, uint64_t start_us, uint64_t end_us);

/* Polling before sleeping pays off only while events arrive in quick succession, so an idle process
 * never polls. Ready when zeroed. */
struct busy_poll {
    unsigned score;
    /* Polling yields the CPU. If another task then keeps it for long, polling backs off: a loop
     * that had slept would have preempted that task on wake-up. */
    struct backoff cpu_contention;
};

bool busy_poll_allows(const struct busy_poll *busy_poll, uint64_t now_us);

/* Records how long the loop waited for an event, whether it polled or slept. */
void busy_poll_note_wait(struct busy_poll *busy_poll, uint64_t waited_us);
