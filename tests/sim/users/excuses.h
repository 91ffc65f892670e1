/*
 * What docs/guarantees.md allows to go wrong, for each volume and for how long. A fault opens a
 * window, and the episode closes it. A request is excused only if it was in flight in such a
 * window.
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
    /* Its backing store fails calls, so a request that needs the store may fail at once. */
    EXCUSE_STORE_ERROR,
    /* Its store has failed a flush, so every FLUSH of the server's own NBD clients may fail. */
    EXCUSE_LOST_FLUSH,
    /* Two failures have come together, so a write may fail before `io_timeout`. */
    EXCUSE_DOUBT,
    /* Acknowledged writes may be lost, so clients may close their NBD connections. */
    EXCUSE_LOSS,
    /* A log is slow. A write can then make progress for long without a reply. */
    EXCUSE_SLOW_LOG,
    /* A log is damaged, so a write that is repeated after a takeover may take effect twice. */
    EXCUSE_REPEAT,
    EXCUSE_COUNT,
};

/* Ready when zeroed: nothing is excused. */
struct excuses {
    uint64_t until_us[EXCUSE_COUNT][EXCUSED_VOLUMES_MAX];
};

/* `volumes` has a bit for each. */
void excuses_open(struct excuses *excuses, enum excuse excuse, uint32_t volumes);
void excuses_close(struct excuses *excuses, enum excuse excuse, uint64_t now_us);

/* Whether such a window has been open at any time from `since_us` on. */
static inline bool excuses_cover(const struct excuses *excuses, enum excuse excuse, size_t volume,
                                 uint64_t since_us)
{
    return since_us < excuses->until_us[excuse][volume];
}
