#include "nbd/budget.h"

enum {
    RESERVED_OPS = 1,
    RESERVED_PAGES = 8,
};

void budget_init(struct nbd_budget *budget, uint64_t spare_percent)
{
    budget->spare = (struct nbd_load){NBD_OPS_MAX - NBD_CONNECTIONS_MAX * RESERVED_OPS,
                                      (NBD_PAGES_MAX - NBD_CONNECTIONS_MAX * RESERVED_PAGES) *
                                          spare_percent / 100};
}

static size_t borrowed(size_t held, size_t reserve)
{
    return held - min_u64(held, reserve);
}

static size_t allowance(size_t spare, size_t held, size_t reserve)
{
    size_t most = reserve + (spare + borrowed(held, reserve)) * 2 / 3;

    return most - min_u64(most, held);
}

struct nbd_load budget_allowance(const struct nbd_budget *budget, struct nbd_load held)
{
    return (struct nbd_load){allowance(budget->spare.ops, held.ops, RESERVED_OPS),
                             allowance(budget->spare.pages, held.pages, RESERVED_PAGES)};
}

static void set_held(struct nbd_budget *budget, struct nbd_load *held, struct nbd_load next)
{
    budget->spare.ops += borrowed(held->ops, RESERVED_OPS) - borrowed(next.ops, RESERVED_OPS);
    budget->spare.pages +=
        borrowed(held->pages, RESERVED_PAGES) - borrowed(next.pages, RESERVED_PAGES);
    *held = next;
}

void budget_take(struct nbd_budget *budget, struct nbd_load *held, const struct op *op)
{
    set_held(budget, held, (struct nbd_load){held->ops + 1, held->pages + op_page_count(op)});
}

void budget_give(struct nbd_budget *budget, struct nbd_load *held, const struct op *op)
{
    set_held(budget, held, (struct nbd_load){held->ops - 1, held->pages - op_page_count(op)});
}
