/*
 * Shares the ops and pages for requests between connections, so that none ever waits for another.
 * Each has a small reserve of its own. Beyond that it may borrow twice as much as it leaves over.
 */
#pragma once

#include "nbd/server.h"

struct nbd_load {
    size_t ops, pages;
};

struct nbd_budget {
    struct nbd_load spare;
};

void budget_init(struct nbd_budget *budget, uint64_t spare_percent);

/* How much more a connection that has `held` may take. With nothing, it gets an op and some pages.
 */
struct nbd_load budget_allowance(const struct nbd_budget *budget, struct nbd_load held);

void budget_take(struct nbd_budget *budget, struct nbd_load *held, const struct op *op);
void budget_give(struct nbd_budget *budget, struct nbd_load *held, const struct op *op);
