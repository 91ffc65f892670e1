#include "base/token_bucket.h"

#include <criterion/criterion.h>

static struct io io;
static struct token_bucket bucket;
static uint64_t clock_us;

struct payer {
    struct token_waiter waiter;
    uint64_t paid_ms; /* 0 until it has paid */
};

static uint64_t read_clock(struct io *unused)
{
    (void)unused;
    return clock_us;
}

static void paid(struct token_waiter *waiter)
{
    container_of(waiter, struct payer, waiter)->paid_ms = clock_us / 1000;
}

static void begin(uint64_t rate)
{
    static const struct io_driver driver = {.now_us = read_clock};

    io_init(&io, &driver);
    clock_us = 0;
    token_bucket_init(&bucket, &io);
    token_bucket_set_rate(&bucket, rate);
}

static void run_until(uint64_t end_ms)
{
    for (uint64_t due_ms; (due_ms = io_turn(&io)) <= end_ms;)
        clock_us = due_ms * 1000;
    clock_us = end_ms * 1000;
    io_turn(&io);
}

static bool take(struct payer *payer, uint64_t amount)
{
    *payer = (struct payer){.waiter.paid = paid};
    return token_bucket_take(&bucket, &payer->waiter, amount);
}

Test(token_bucket, it_holds_exactly_one_second_at_any_rate_after_any_pause)
{
    static const uint64_t rates[] = {1, 3, 4097, TOKEN_BUCKET_RATE_MAX};
    struct payer payer;

    for (size_t i = 0; i < COUNT_OF(rates); i++) {
        begin(rates[i]);
        cr_assert(take(&payer, rates[i]));
        run_until((uint64_t)3650 * 24 * 3600 * 1000);
        cr_assert(take(&payer, rates[i]));
        cr_assert_not(take(&payer, 1));
    }
}

Test(token_bucket, rounding_to_the_timers_loses_no_tokens)
{
    struct payer payer;

    begin(7);
    cr_assert_not(take(&payer, 7 + 700));
    run_until(200000);
    cr_assert_eq(payer.paid_ms, 100000);
    begin(1000003);
    cr_assert_not(take(&payer, (uint64_t)11 * 1000003));
    run_until(200000);
    cr_assert_eq(payer.paid_ms, 10000);
}

Test(token_bucket, a_small_amount_passes_a_large_one_that_came_first)
{
    struct payer large, small;

    begin(40960);
    cr_assert_not(take(&large, (uint64_t)11 * 40960));
    run_until(1000);
    cr_assert_not(take(&small, 4096));
    run_until(20000);
    cr_assert_eq(small.paid_ms, 1200);
    cr_assert_eq(large.paid_ms, 10100);
}

Test(token_bucket, a_waiter_that_leaves_makes_way_for_the_next)
{
    struct payer first, second;

    begin(1000);
    cr_assert(take(&first, 1000));
    cr_assert(!take(&first, 1000) && !take(&second, 10));
    run_until(50);
    token_bucket_cancel(&bucket, &first.waiter);
    run_until(5000);
    cr_assert(first.paid_ms == 0 && second.paid_ms == 50);
}

Test(token_bucket, a_lower_rate_shrinks_the_burst_and_no_rate_frees_every_waiter)
{
    struct payer first, second;

    begin(1000);
    token_bucket_set_rate(&bucket, 10);
    cr_assert(!take(&first, 11 + 1000) && !take(&second, 1000));
    run_until(100);
    token_bucket_set_rate(&bucket, 0);
    run_until(101);
    cr_assert(first.paid_ms == 100 && second.paid_ms == 100);
}
