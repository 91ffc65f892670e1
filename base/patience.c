#include "base/patience.h"

enum {
    SCORE_MAX = 8,
    SCORE_TO_POLL = 4,
    LONG_WAIT_COST = 2,
    /* A sleeper would have been woken ahead of a process that computes for this long. */
    CROWDED_US = 1000,
    CROWDED_FACTOR = 32,
};

bool patience_allows(const struct patience *patience, uint64_t now_us)
{
    return patience->score >= SCORE_TO_POLL && now_us >= patience->resume_us;
}

void patience_note_wait(struct patience *patience, uint64_t waited_us)
{
    if (waited_us < PATIENCE_US)
        patience->score += patience->score < SCORE_MAX;
    else
        patience->score -= (unsigned)min_u64(patience->score, LONG_WAIT_COST);
}

void patience_note_yield(struct patience *patience, uint64_t away_us, uint64_t now_us)
{
    if (away_us >= CROWDED_US)
        patience->resume_us = now_us + CROWDED_FACTOR * min_u64(away_us, 10 * CROWDED_US);
}
