/*
 * Tracks the errors and delays that docs/guarantees.md allows, for each volume and over time. Such
 * an allowance is an "excuse". A fault opens a time window for an excuse, and the episode closes
 * it. A request is excused only if it was in flight during such a window.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    EXCUSED_VOLUMES_MAX = 32
};

enum excuse {
    /* Something that the volume needs is down or slow. Requests may wait, and may fail once they
     * have waited for `io_timeout`. */
    EXCUSE_WAIT,
    /* The volume's backing store is failing, so a request that needs it may fail at once. */
    EXCUSE_STORE_ERROR,
    /* The store has failed a flush, so every FLUSH of the server's own NBD clients may fail. */
    EXCUSE_LOST_FLUSH,
    /* Two failures have coincided, so a write may fail before `io_timeout`. */
    EXCUSE_DOUBT,
    /* Acknowledged writes may be lost, so clients may close their NBD connections. */
    EXCUSE_LOSS,
    /* A log is slow, so a write may make progress for a long time without a reply. */
    EXCUSE_SLOW_LOG,
    /* A log is damaged, so a write that is repeated after a takeover may take effect twice. */
    EXCUSE_REPEAT,
    EXCUSE_COUNT,
};

/* Ready when zeroed: nothing is excused. */
struct excuses {
    uint64_t until_us[EXCUSE_COUNT][EXCUSED_VOLUMES_MAX];
};

/* `volumes` is a bit mask. */
void excuses_open(struct excuses *excuses, enum excuse excuse, uint32_t volumes);
void excuses_close(struct excuses *excuses, enum excuse excuse, uint64_t now_us);

/* Whether a window for this excuse has been open at any time since `since_us`. */
static inline bool excuses_cover(const struct excuses *excuses, enum excuse excuse, size_t volume,
                                 uint64_t since_us)
{
    return since_us < excuses->until_us[excuse][volume];
}
