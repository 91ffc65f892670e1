#include "base/budget.h"

static size_t beyond(size_t amount, size_t reserve)
{
    return amount - min_u64(amount, reserve);
}

/* An account's figures for one resource: ops or pages. */
struct amounts {
    size_t spare, volume_load, volume_reserve, held, user_reserve;
};

static size_t allowance(struct amounts of)
{
    size_t volume_most =
        of.volume_reserve + (of.spare + beyond(of.volume_load, of.volume_reserve)) * 3 / 4;
    size_t left_by_others = beyond(volume_most, of.volume_load) + beyond(of.held, of.user_reserve);
    /* The volume's reserve is too small to divide. */
    size_t user_most = max_u64(left_by_others * 7 / 8, min_u64(left_by_others, of.volume_reserve));

    return beyond(of.user_reserve + user_most, of.held);
}

struct op_load budget_allowance(const struct budget_account *account)
{
    const struct budget *budget = account->budget;

    return (struct op_load){
        allowance((struct amounts){budget->spare.ops, account->volume_load->ops,
                                   budget->volume_reserve.ops, account->held.ops,
                                   budget->user_reserve.ops}),
        allowance((struct amounts){budget->spare.pages, account->volume_load->pages,
                                   budget->volume_reserve.pages, account->held.pages,
                                   budget->user_reserve.pages}),
    };
}

/* Sets `*held` to `next`, and returns the increase in the part beyond the reserve. A decrease wraps
 * around, and still gives the right sums in unsigned arithmetic. */
static struct op_load change(struct op_load *held, struct op_load next, struct op_load reserve)
{
    struct op_load rise = {beyond(next.ops, reserve.ops) - beyond(held->ops, reserve.ops),
                           beyond(next.pages, reserve.pages) - beyond(held->pages, reserve.pages)};

    *held = next;
    return rise;
}

static struct op_load sum(struct op_load a, struct op_load b)
{
    return (struct op_load){a.ops + b.ops, a.pages + b.pages};
}

static void set_held(struct budget_account *account, struct op_load next)
{
    struct budget *budget = account->budget;
    struct op_load rise = change(&account->held, next, budget->user_reserve);

    rise = change(account->volume_load, sum(*account->volume_load, rise), budget->volume_reserve);
    budget->spare = op_load_less(budget->spare, rise);
}

void budget_take(struct budget_account *account, struct op_load load)
{
    set_held(account, sum(account->held, load));
}

void budget_give(struct budget_account *account, struct op_load load)
{
    set_held(account, op_load_less(account->held, load));
}

struct op_load budget_capacity(const struct budget *budget, size_t volume_count, size_t user_count)
{
    return (struct op_load){budget->spare.ops + volume_count * budget->volume_reserve.ops +
                                user_count * budget->user_reserve.ops,
                            budget->spare.pages + volume_count * budget->volume_reserve.pages +
                                user_count * budget->user_reserve.pages};
}
