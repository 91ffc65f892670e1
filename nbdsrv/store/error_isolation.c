#include "nbdsrv/store/error_isolation.h"

#include <errno.h>

enum {
    SUCCESSES_NEEDED = 64
};

static struct isolated_op take_first(struct error_isolation *isolation)
{
    struct isolated_op first = isolation->queue[isolation->first];

    isolation->first = (isolation->first + 1) % BACKING_OPS_MAX;
    isolation->count--;
    return first;
}

static void start_queued(struct error_isolation *isolation)
{
    while (isolation->count > 0 && isolation->successes_needed == 0) {
        struct isolated_op next = take_first(isolation);

        isolation->start(isolation->backing, next.op, next.context);
    }
    if (isolation->count > 0)
        isolation->start(isolation->backing, isolation->queue[isolation->first].op, isolation);
}

/* The user's flushes queue too: the kernel reports a failed write to only one of two flushes. */
void error_isolation_submit(struct error_isolation *isolation, struct op *op, void *context)
{
    if (isolation->successes_needed == 0 || op->kind == OP_READ || op->kind == OP_STATUS) {
        isolation->start(isolation->backing, op, context);
        return;
    }
    ASSERT(isolation->count < BACKING_OPS_MAX);
    isolation->queue[(isolation->first + isolation->count++) % BACKING_OPS_MAX] =
        (struct isolated_op){op, context};
    if (isolation->count == 1)
        start_queued(isolation);
}

/*
 * The user is not told of the flushes that are made here, and need not be. Writes that began before
 * the first failed flush already count as lost. No write since then has been acknowledged without a
 * flush.
 */
void error_isolation_take_end(struct error_isolation *isolation, const struct op *op, void *context,
                              int result)
{
    if (op->kind == OP_FLUSH && result < 0 && result != -ENOTCONN)
        isolation->successes_needed = SUCCESSES_NEEDED;
    if (context == isolation) {
        if (result == 0 && op->kind != OP_FLUSH) {
            isolation->flush.kind = OP_FLUSH;
            isolation->start(isolation->backing, &isolation->flush, isolation);
            return;
        }
        isolation->successes_needed -= result == 0 && op == &isolation->flush;
        context = take_first(isolation).context;
        start_queued(isolation);
    }
    isolation->backing->ended(context, result);
}
