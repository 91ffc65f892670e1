#include "logging/stream/credit.h"

enum {
    /* A volume or stream may use this many times the space that it leaves free. */
    VOLUME_RATIO = 3,
    STREAM_RATIO = 8,
    /* A record can split one extent as it enters the open layer, and each of the two can split
     * another as it enters the logged layer. */
    GROWTH = 2,
    /* Rounded down: headers are never quite full. */
    EXTENTS_PER_BLOCK = 64,
};

static struct charge measure(const struct credit_account *account, struct footprint held)
{
    uint64_t unlogged = held.unlogged + GROWTH * account->credit;
    uint64_t extents = GROWTH * unlogged + held.logged + held.cleaned;

    if (held.medium == MEDIUM_RAM)
        return (struct charge){.pages = unlogged + held.logged};
    return (struct charge){
        .pages = unlogged,
        .extents = extents,
        .blocks =
            GROWTH * unlogged + held.logged_data + held.cleaned_data + extents / EXTENTS_PER_BLOCK,
    };
}

static void book(struct charge *total, struct charge old, struct charge new)
{
    total->pages += new.pages - old.pages;
    total->blocks += new.blocks - old.blocks;
    total->extents += new.extents - old.extents;
}

void credit_update(struct credit_account *account, struct footprint held)
{
    struct credit_pool *pool = account->pool;
    struct charge old = account->charge, new = measure(account, held);

    book(&pool->used, old, new);
    book(account->volume_charge, old, new);
    account->charge = new;
    if (pool->ram_watcher && new.pages != old.pages)
        io_soon(pool->io, pool->ram_watcher);
    if (pool->is_short &&
        (new.pages < old.pages || new.blocks < old.blocks || new.extents < old.extents)) {
        pool->is_short = false;
        pool->freed(pool);
    }
}

/* How much of `room` a volume or stream may take if it already uses `own`. */
static uint64_t share_of(uint64_t room, uint64_t own, uint64_t ratio)
{
    return (ratio * room - min_u64(own, ratio * room)) / (ratio + 1);
}

static struct charge share_of_charge(struct charge room, struct charge own, uint64_t ratio)
{
    return (struct charge){share_of(room.pages, own.pages, ratio),
                           share_of(room.blocks, own.blocks, ratio),
                           share_of(room.extents, own.extents, ratio)};
}

/* How much more the stream may take. */
static struct charge headroom(const struct credit_account *account)
{
    const struct charge *used = &account->pool->used, *limit = &account->pool->limit;
    struct charge room = {limit->pages - min_u64(used->pages, limit->pages),
                          limit->blocks - min_u64(used->blocks, limit->blocks),
                          limit->extents - min_u64(used->extents, limit->extents)};

    if (account->pool->has_several_volumes)
        room = share_of_charge(room, *account->volume_charge, VOLUME_RATIO);
    return share_of_charge(room, account->charge, STREAM_RATIO);
}

/* Other streams may hold unused credit indefinitely. So a stream gets one credit regardless of the
 * limits if neither a checkpoint nor a destage of its own would free anything. The limits leave
 * room for that. */
static uint64_t affordable(const struct credit_account *account, struct footprint held)
{
    const struct charge *own = &account->charge, room = headroom(account);
    uint64_t by_ram = max_u64(room.pages / GROWTH, own->pages == 0);
    uint64_t by_log = min_u64(room.extents, room.blocks);
    /* A promoted keeper's gaps cannot be destaged, and repairing them takes credit. */
    uint64_t stuck_extents = held.medium == MEDIUM_GAPS ? 0 : held.gaps;

    if (held.medium == MEDIUM_RAM)
        return by_ram;
    return min_u64(by_ram, max_u64(by_log / GROWTH / GROWTH, own->extents == stuck_extents));
}

uint64_t credit_top_up(struct credit_account *account, struct footprint held)
{
    struct credit_pool *pool = account->pool;
    uint64_t taken = held.unlogged + GROWTH * account->credit;
    uint64_t wanted = (pool->window - min_u64(taken, pool->window)) / GROWTH, given;

    credit_update(account, held);
    given = min_u64(wanted, affordable(account, held));
    pool->is_short |= given < wanted;
    account->credit += given;
    credit_update(account, held);
    return given;
}

void credit_withdraw(struct credit_account *account, struct footprint held)
{
    account->credit = 0;
    credit_update(account, held);
}

bool credit_is_crowded(const struct credit_account *account, struct footprint held)
{
    const struct charge *used = &account->pool->used, *limit = &account->pool->limit;

    /* Unused credit does not count, because destage would not free it. */
    if (held.logged < account->pool->window / 2 && affordable(account, held) > 0)
        return false;
    if (held.medium == MEDIUM_RAM)
        return used->pages > limit->pages / 2;
    return used->extents > limit->extents / 2 || used->blocks > limit->blocks / 2;
}

uint64_t credit_log_capacity(const struct credit_pool *pool)
{
    uint64_t blocks = pool->limit.blocks;

    if (pool->has_several_volumes)
        blocks = share_of(blocks, 0, VOLUME_RATIO);
    return share_of(blocks, 0, STREAM_RATIO) * EXTENTS_PER_BLOCK / (EXTENTS_PER_BLOCK + 1);
}
