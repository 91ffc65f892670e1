/*
 * Shares a pool of ops and pages between volumes, and each volume's share between its users, such
 * as connections or streams. So a volume that hangs, or a user that stalls, cannot take what the
 * others need.
 *
 * Each volume and each user may have a reserve of its own. Beyond that, a volume may borrow three
 * quarters of what the other volumes leave, and a user seven eighths of what its volume's other
 * users leave.
 */
#pragma once

#include "base/op.h"

struct op_load {
    size_t ops, pages;
};

struct budget {
    struct op_load volume_reserve, user_reserve;
    struct op_load spare; /* what nobody has borrowed */
};

/* One user's. Ready when it has the first two fields, and the rest is zeroed. */
struct budget_account {
    struct budget *budget;
    struct op_load *volume_load; /* what the volume's users hold beyond their reserves */
    struct op_load held;
};

static inline struct op_load op_load_of(const struct op *op)
{
    return (struct op_load){1, op_page_count(op)};
}

static inline bool op_load_fits(struct op_load load, struct op_load room)
{
    return load.ops <= room.ops && load.pages <= room.pages;
}

static inline struct op_load op_load_less(struct op_load load, struct op_load part)
{
    return (struct op_load){load.ops - part.ops, load.pages - part.pages};
}

static inline struct op_load op_load_percent(struct op_load load, uint64_t percent)
{
    return (struct op_load){load.ops * percent / 100, load.pages * percent / 100};
}

/* How much more the user may take. */
struct op_load budget_allowance(const struct budget_account *account);

void budget_take(struct budget_account *account, struct op_load load);
void budget_give(struct budget_account *account, struct op_load load);

/* The most that so many volumes and users can hold. Nothing may be borrowed yet. */
struct op_load budget_capacity(const struct budget *budget, size_t volume_count, size_t user_count);
