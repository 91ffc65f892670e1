/*
 * Applies a volume's limits to all of a daemon's connections to it.
 *
 * A request waits before it is read from its connection. It therefore has no op, no page and no
 * lease, its `io_timeout` has not begun, and it is not among the requests that count as waiting.
 *
 * Each limit has its own queue, which a request passes in turn. In a single queue, every instalment
 * of a large request would also wait for the other connections' IOPS.
 */
#pragma once

#include "base/token_bucket.h"
#include "base/volume_limits.h"

struct throttle {
    struct token_bucket requests, bytes;
    size_t waiter_count;
    uint64_t delayed_count; /* the requests that have had to wait */
    uint64_t ended_us;      /* the length of all past periods that had waiters */
    uint64_t since_us;      /* the start of the current one */
};

enum throttle_state {
    THROTTLE_IDLE,
    THROTTLE_AWAITS_IOPS,
    THROTTLE_AWAITS_BANDWIDTH,
    THROTTLE_ADMITTED, /* until its owner asks again */
};

/* One for each connection. Ready when zeroed, apart from `admitted`. */
struct throttle_waiter {
    void (*admitted)(struct throttle_waiter *waiter);
    enum throttle_state state;
    struct throttle *throttle;
    uint64_t bytes;
    struct token_waiter tokens;
};

struct throttle_cost {
    uint32_t requests, bytes;
};

void throttle_init(struct throttle *throttle, struct io *io);
void throttle_set_limits(struct throttle *throttle, struct volume_limits limits);
struct volume_limits throttle_limits(const struct throttle *throttle);

/* Returns whether the request may start. If not, ask again for the same request after `admitted`.
 * Asking sooner does no harm. */
bool throttle_admit(struct throttle *throttle, struct throttle_waiter *waiter,
                    struct throttle_cost cost);

/* Gives up the waiter's request, if it has one. */
void throttle_cancel(struct throttle_waiter *waiter);

/* For how long at least one request has been waiting, in all. */
uint64_t throttle_waited_us(const struct throttle *throttle);

/* If so, a request may start without throttle_admit(). */
static inline bool throttle_is_off(const struct throttle *throttle,
                                   const struct throttle_waiter *waiter)
{
    return !throttle->requests.rate && !throttle->bytes.rate && waiter->state == THROTTLE_IDLE;
}
