/*
 * Shares ops and pages between users, so that none ever waits for another. Each has a small reserve
 * of its own. Beyond that it may borrow twice as much as it leaves over.
 */
#pragma once

#include "base/op.h"

struct op_load {
    size_t ops, pages;
};

struct budget {
    struct op_load reserve; /* of each user */
    struct op_load spare;
};

/* How much more a user that has `held` may take. With nothing, it gets its reserve at least. */
struct op_load budget_allowance(const struct budget *budget, struct op_load held);

void budget_take(struct budget *budget, struct op_load *held, const struct op *op);
void budget_give(struct budget *budget, struct op_load *held, const struct op *op);

/* With room for all that so many users may take. */
void budget_init_pool(const struct budget *budget, struct op_pool *pool, struct io *io,
                      size_t user_count);
