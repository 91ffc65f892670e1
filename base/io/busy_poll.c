#include "base/io/busy_poll.h"

enum {
    SLOW_US = 1000,
    BACKOFF_FACTOR = 32,
    BACKOFF_US_MAX = 1000000,
    SCORE_MAX = 8,
    SCORE_TO_POLL = 4,
    LONG_WAIT_COST = 2,
};

void backoff_note(struct backoff *backoff, uint64_t start_us, uint64_t end_us)
{
    if (end_us - start_us >= SLOW_US)
        backoff->resume_us = end_us + min_u64(BACKOFF_FACTOR * (end_us - start_us), BACKOFF_US_MAX);
}

bool busy_poll_allows(const struct busy_poll *busy_poll, uint64_t now_us)
{
    return busy_poll->score >= SCORE_TO_POLL && backoff_allows(&busy_poll->cpu_contention, now_us);
}

void busy_poll_note_wait(struct busy_poll *busy_poll, uint64_t waited_us)
{
    if (waited_us < BUSY_POLL_US)
        busy_poll->score += busy_poll->score < SCORE_MAX;
    else
        busy_poll->score -= (unsigned)min_u64(busy_poll->score, LONG_WAIT_COST);
}
