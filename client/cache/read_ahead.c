#include "client/cache/read_ahead.h"

enum {
    REQUESTS_MIN = 3
};

struct sequential_run *read_ahead_note(struct read_ahead *state, const struct op *op)
{
    struct sequential_run *run = state->runs;

    for (struct sequential_run *at = state->runs; at < state->runs + READ_AHEAD_RUNS; at++) {
        if (at->request_count && at->end == op->offset) {
            run = at;
            break;
        }
        if (at->last_use < run->last_use)
            run = at;
    }
    if (!run->request_count || run->end != op->offset)
        *run = (struct sequential_run){.start = op->offset};
    /* The ops of one large request count once, because they do not show that the next request will
     * be sequential. */
    run->request_count += !(op->flags & OP_CONTINUES) || run->request_count == 0;
    run->end = op_end(op);
    run->last_use = ++state->use_count;
    run->ahead = max_u64(run->ahead, round_up(run->end, BLOCK_BYTES));
    return run;
}

uint64_t read_ahead_goal(const struct sequential_run *run, uint64_t most_bytes)
{
    uint64_t window = min_u64(2 * (run->end - run->start), most_bytes);

    /* Read ahead only when half of the window is used up, so that the ops are large. */
    if (run->request_count < REQUESTS_MIN || run->ahead >= run->end + window / 2)
        return 0;
    return round_up(run->end + window, BLOCK_BYTES);
}
