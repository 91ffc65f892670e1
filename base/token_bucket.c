#include "base/token_bucket.h"

enum {
    /* A token has as many parts as a second has microseconds, so `rate` parts arrive in each. */
    PARTS = 1000000,
    INSTALMENT_MAX = 4096,
};

static void fill(struct token_bucket *bucket)
{
    uint64_t now_us = io_recent_us(bucket->io);
    uint64_t elapsed_us = min_u64(now_us - bucket->filled_us, PARTS);

    bucket->level = min_u64(bucket->level + elapsed_us * bucket->rate, bucket->rate * PARTS);
    bucket->filled_us = now_us;
}

static bool pay(struct token_bucket *bucket, uint64_t amount)
{
    if (amount > bucket->level / PARTS)
        return false;
    bucket->level -= amount * PARTS;
    return true;
}

static void await_tokens(struct token_bucket *bucket, uint64_t amount)
{
    uint64_t wait_us = round_up(amount * PARTS - bucket->level, bucket->rate) / bucket->rate;

    io_timer_by(bucket->io, &bucket->timer, round_up(bucket->filled_us + wait_us, 1000) / 1000);
}

/* Stops after one waiter, whose owner can then queue its next amount before the others have used up
 * the tokens. */
static void serve(struct io_task *task)
{
    struct token_bucket *bucket = container_of(task, struct token_bucket, serve);
    struct token_waiter *waiter;

    fill(bucket);
    while ((waiter = LIST_FRONT(&bucket->waiters, struct token_waiter, link))) {
        uint64_t instalment = min_u64(waiter->owed, min_u64(INSTALMENT_MAX, bucket->rate));

        if (!pay(bucket, instalment)) {
            await_tokens(bucket, instalment);
            return;
        }
        waiter->owed -= instalment;
        list_remove(&waiter->link);
        if (waiter->owed == 0 || bucket->rate == 0) {
            waiter->paid(waiter);
            io_soon(bucket->io, &bucket->serve);
            return;
        }
        list_append(&bucket->waiters, &waiter->link);
    }
}

static void timer_fired(struct io_timer *timer)
{
    struct token_bucket *bucket = container_of(timer, struct token_bucket, timer);

    io_soon(bucket->io, &bucket->serve);
}

void token_bucket_init(struct token_bucket *bucket, struct io *io)
{
    *bucket = (struct token_bucket){.io = io, .serve.run = serve, .timer.fire = timer_fired};
    list_init(&bucket->waiters);
}

void token_bucket_set_rate(struct token_bucket *bucket, uint64_t rate)
{
    ASSERT(rate <= TOKEN_BUCKET_RATE_MAX);
    fill(bucket);
    bucket->level = bucket->rate ? min_u64(bucket->level, rate * PARTS) : rate * PARTS;
    bucket->rate = rate;
    if (!list_is_empty(&bucket->waiters))
        io_soon(bucket->io, &bucket->serve);
}

bool token_bucket_take(struct token_bucket *bucket, struct token_waiter *waiter, uint64_t amount)
{
    if (bucket->rate == 0 || amount == 0)
        return true;
    fill(bucket);
    if (list_is_empty(&bucket->waiters) && pay(bucket, amount))
        return true;
    waiter->owed = amount;
    list_append(&bucket->waiters, &waiter->link);
    io_soon(bucket->io, &bucket->serve);
    return false;
}

void token_bucket_cancel(struct token_bucket *bucket, struct token_waiter *waiter)
{
    list_remove(&waiter->link);
    io_soon(bucket->io, &bucket->serve);
}
