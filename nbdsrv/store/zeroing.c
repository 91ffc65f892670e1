#include "nbdsrv/store/zeroing.h"

#include <errno.h>

enum {
    CACHED_PART = 3 /* the first of the parts for the page cache */
};

static bool is_read(enum zero_action action)
{
    return action == ZERO_READ || action == ZERO_READ_CACHED;
}

static bool is_empty(struct range range)
{
    return range.start == range.end;
}

static bool offers(const struct zeroing *zeroing, enum zero_action action)
{
    return zeroing->part == 0 && (zeroing->means.offered & bit(action));
}

/* Steps end at multiples of the limit, so that none splits a chunk of a thin store. */
static int take_step(struct zeroing *zeroing, enum zero_action action, struct range range)
{
    bool has_data = action == ZERO_WRITE || is_read(action);
    uint64_t most = has_data ? zeroing->means.data_bytes_max : zeroing->means.command_bytes_max;

    range.end = min_u64(range.end, round_down(range.start, most) + most);
    if (has_data)
        range.end = range.start + op_longest(OP_WRITE, range.start, range.end - range.start);
    zeroing->action = action;
    zeroing->step = range;
    return 1;
}

static int plan_clearing(struct zeroing *zeroing)
{
    enum zero_action action = zeroing->op->flags & OP_KEEP_ALLOCATED ? ZERO_IN_PLACE : ZERO_PUNCH;

    while (action != ZERO_WRITE && !offers(zeroing, action))
        action++;
    if ((zeroing->op->flags & OP_FAST) && zeroing->part == 0 &&
        !(zeroing->means.fast & bit(action)))
        return -ENOTSUP;
    return take_step(zeroing, action, zeroing->clearing);
}

static int plan_trim(struct zeroing *zeroing, struct range rest)
{
    if (offers(zeroing, ZERO_DISCARD)) {
        if (zeroing->discarded_end <= rest.start)
            return take_step(zeroing, ZERO_DISCARD, rest);
        rest.end = zeroing->discarded_end;
    }
    if (zeroing->means.punch_frees && offers(zeroing, ZERO_PUNCH))
        return take_step(zeroing, ZERO_PUNCH, rest);
    if (offers(zeroing, ZERO_PROBE)) {
        if (zeroing->probed_end <= rest.start)
            return take_step(zeroing, ZERO_PROBE, rest);
        rest.end = zeroing->probed_end;
    }
    return take_step(zeroing, zeroing->part < CACHED_PART ? ZERO_READ : ZERO_READ_CACHED, rest);
}

static struct range take_stale_run(struct zeroing *zeroing)
{
    uint64_t base = round_down(zeroing->checked.start, BLOCK_BYTES);
    size_t first = (size_t)__builtin_ctzll(zeroing->stale_blocks), end = first;

    for (; end < OP_PAGES_MAX && (zeroing->stale_blocks & bit(end)); end++)
        zeroing->stale_blocks &= ~bit(end);
    return (struct range){max_u64(base + first * BLOCK_BYTES, zeroing->checked.start),
                          min_u64(base + end * BLOCK_BYTES, zeroing->checked.end)};
}

static int plan(struct zeroing *zeroing)
{
    if (is_empty(zeroing->clearing) && zeroing->stale_blocks)
        zeroing->clearing = take_stale_run(zeroing);
    while (is_empty(zeroing->clearing)) {
        struct range *rest = &zeroing->parts[zeroing->part];

        if (is_empty(*rest)) {
            if (++zeroing->part == COUNT_OF(zeroing->parts))
                return 0;
        } else if (zeroing->op->kind == OP_TRIM) {
            return plan_trim(zeroing, *rest);
        } else {
            zeroing->clearing = *rest;
            rest->start = rest->end;
        }
    }
    return plan_clearing(zeroing);
}

/* A failed probe counts as data, which is always safe. */
static void take_probe(struct zeroing *zeroing, int result)
{
    struct range step = zeroing->step;
    uint64_t unit = zeroing->means.unit;

    if (result == 1 && round_down(step.end, unit) > step.start)
        zeroing->parts[0].start = round_down(step.end, unit);
    else
        zeroing->probed_end = round_up(step.end, unit);
}

/* An unreadable range is zeroed, which also repairs a bad sector. */
static void take_read(struct zeroing *zeroing, int result, const uint8_t *bytes)
{
    struct range step = zeroing->step;

    for (uint64_t at = step.start, end; at < step.end; at = end) {
        end = block_end(at, step.end);
        if (result < 0 || !bytes_are_zero(bytes + (at - step.start), end - at))
            zeroing->stale_blocks |= bit(at / BLOCK_BYTES - step.start / BLOCK_BYTES);
    }
    zeroing->checked = step;
    zeroing->parts[zeroing->part].start = step.end;
}

int zeroing_advance(struct zeroing *zeroing, int result, const uint8_t *bytes)
{
    enum zero_action action = zeroing->action;
    struct range *unchecked = &zeroing->parts[CACHED_PART];

    if (result == -ENOTCONN)
        return result;
    if (result == 0 && (action == ZERO_DISCARD || action == ZERO_PUNCH) &&
        unchecked->start == zeroing->step.start && !is_empty(*unchecked))
        unchecked->start = zeroing->step.end;
    if (is_read(action)) {
        take_read(zeroing, result, bytes);
    } else if (action == ZERO_PROBE) {
        take_probe(zeroing, result);
    } else if (action != ZERO_WRITE && (result == -ENOTSUP || result == -EINVAL)) {
        zeroing->means.offered &= ~bit(action);
    } else if (action == ZERO_DISCARD) { /* even if it has failed, as a check follows */
        zeroing->discarded_end = zeroing->step.end;
    } else if (result < 0) {
        return result;
    } else {
        (is_empty(zeroing->clearing) ? zeroing->parts : &zeroing->clearing)->start =
            zeroing->step.end;
        zeroing->op->flags &= ~(unsigned)OP_FAST;
    }
    return plan(zeroing);
}

/* The unaligned ends go last, so that a refused op has changed nothing. */
int zeroing_begin(struct zeroing *zeroing, struct op *op, struct zero_means means)
{
    uint64_t inner_start = min_u64(round_up(op->offset, means.unit), op_end(op));
    uint64_t inner_end = max_u64(round_down(op_end(op), means.unit), inner_start);

    *zeroing = (struct zeroing){
        .op = op,
        .means = means,
        .parts = {{inner_start, inner_end}, {op->offset, inner_start}, {inner_end, op_end(op)}},
    };
    for (size_t i = 0; op->kind == OP_TRIM && means.has_page_cache && i < CACHED_PART; i++)
        zeroing->parts[CACHED_PART + i] = zeroing->parts[i];
    return (op->flags & OP_FAST) && !means.fast ? -ENOTSUP : plan(zeroing);
}
