#include "base/budget.h"

static size_t borrowed(size_t held, size_t reserve)
{
    return held - min_u64(held, reserve);
}

static size_t allowance(size_t spare, size_t held, size_t reserve)
{
    size_t most = reserve + (spare + borrowed(held, reserve)) * 2 / 3;

    return most - min_u64(most, held);
}

struct op_load budget_allowance(const struct budget *budget, struct op_load held)
{
    return (struct op_load){allowance(budget->spare.ops, held.ops, budget->reserve.ops),
                            allowance(budget->spare.pages, held.pages, budget->reserve.pages)};
}

static void set_held(struct budget *budget, struct op_load *held, struct op_load next)
{
    budget->spare.ops +=
        borrowed(held->ops, budget->reserve.ops) - borrowed(next.ops, budget->reserve.ops);
    budget->spare.pages +=
        borrowed(held->pages, budget->reserve.pages) - borrowed(next.pages, budget->reserve.pages);
    *held = next;
}

void budget_take(struct budget *budget, struct op_load *held, const struct op *op)
{
    set_held(budget, held, (struct op_load){held->ops + 1, held->pages + op_page_count(op)});
}

void budget_give(struct budget *budget, struct op_load *held, const struct op *op)
{
    set_held(budget, held, (struct op_load){held->ops - 1, held->pages - op_page_count(op)});
}

void budget_init_pool(const struct budget *budget, struct op_pool *pool, struct io *io,
                      size_t user_count)
{
    op_pool_init(pool, io, budget->spare.ops + user_count * budget->reserve.ops,
                 budget->spare.pages + user_count * budget->reserve.pages);
}
