/*
 * Divides a pool of ops and pages between volumes, and each volume's share between its users, such
 * as connections or streams. A hung volume or a stalled user therefore cannot starve the others.
 *
 * Each volume and each user may have its own reserve. Beyond that, a volume may borrow three
 * quarters of what the other volumes have left free. A user may borrow seven eighths of what the
 * volume's other users have left free.
 */
#pragma once

#include "base/block_op.h"

struct op_load {
    size_t ops, pages;
};

struct budget {
    struct op_load volume_reserve, user_reserve;
    struct op_load spare; /* what nobody has borrowed */
};

/* One user's account. To initialize it, set the first two fields and zero the rest. */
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

/* The most that this many volumes and users can hold. Call it before anything is borrowed. */
struct op_load budget_capacity(const struct budget *budget, size_t volume_count, size_t user_count);
