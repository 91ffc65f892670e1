#include "nbd/throttle.h"

static uint64_t now_us(const struct throttle *throttle)
{
    return io_recent_us(throttle->requests.io);
}

static bool is_waiting(enum throttle_state state)
{
    return state == THROTTLE_AWAITS_IOPS || state == THROTTLE_AWAITS_BANDWIDTH;
}

static void set_state(struct throttle_waiter *waiter, enum throttle_state state)
{
    struct throttle *throttle = waiter->throttle;

    if (is_waiting(state) && !is_waiting(waiter->state)) {
        throttle->delayed_count++;
        if (throttle->waiter_count++ == 0)
            throttle->since_us = now_us(throttle);
    } else if (!is_waiting(state) && is_waiting(waiter->state)) {
        if (--throttle->waiter_count == 0)
            throttle->ended_us += now_us(throttle) - throttle->since_us;
    }
    waiter->state = state;
}

static bool take_bytes(struct throttle_waiter *waiter)
{
    if (token_bucket_take(&waiter->throttle->bytes, &waiter->tokens, waiter->bytes))
        return true;
    set_state(waiter, THROTTLE_AWAITS_BANDWIDTH);
    return false;
}

static void paid(struct token_waiter *tokens)
{
    struct throttle_waiter *waiter = container_of(tokens, struct throttle_waiter, tokens);

    if (waiter->state == THROTTLE_AWAITS_IOPS && !take_bytes(waiter))
        return;
    set_state(waiter, THROTTLE_ADMITTED);
    waiter->admitted(waiter);
}

bool throttle_admit(struct throttle *throttle, struct throttle_waiter *waiter,
                    struct throttle_cost cost)
{
    if (is_waiting(waiter->state))
        return false;
    if (waiter->state == THROTTLE_ADMITTED) {
        set_state(waiter, THROTTLE_IDLE);
        return true;
    }
    waiter->throttle = throttle;
    waiter->bytes = cost.bytes;
    waiter->tokens.paid = paid;
    if (token_bucket_take(&throttle->requests, &waiter->tokens, cost.requests))
        return take_bytes(waiter);
    set_state(waiter, THROTTLE_AWAITS_IOPS);
    return false;
}

void throttle_cancel(struct throttle_waiter *waiter)
{
    if (waiter->state == THROTTLE_AWAITS_IOPS)
        token_bucket_cancel(&waiter->throttle->requests, &waiter->tokens);
    else if (waiter->state == THROTTLE_AWAITS_BANDWIDTH)
        token_bucket_cancel(&waiter->throttle->bytes, &waiter->tokens);
    set_state(waiter, THROTTLE_IDLE);
}

void throttle_init(struct throttle *throttle, struct io *io)
{
    *throttle = (struct throttle){0};
    token_bucket_init(&throttle->requests, io);
    token_bucket_init(&throttle->bytes, io);
}

void throttle_set_limits(struct throttle *throttle, struct volume_limits limits)
{
    token_bucket_set_rate(&throttle->requests, limits.iops);
    token_bucket_set_rate(&throttle->bytes, limits.bytes);
}

struct volume_limits throttle_limits(const struct throttle *throttle)
{
    return (struct volume_limits){(unsigned)throttle->requests.rate, throttle->bytes.rate};
}

uint64_t throttle_waited_us(const struct throttle *throttle)
{
    return throttle->ended_us +
           (throttle->waiter_count ? now_us(throttle) - throttle->since_us : 0);
}
