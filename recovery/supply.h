/*
 * Fills the gaps in a heir's copy from a donor's: the writer's log under client logging, or the
 * other log after damage.
 *
 * The donor sends all that it has. The heir takes only what falls into a gap, so an old log can
 * never undo what has been handed over since. A gap for which the donor has nothing was destaged.
 */
#pragma once

#include "cluster/door.h"
#include "logging/owner.h"

struct donor {
    struct stream *stream; /* NULL while it is not running */
    uint64_t heir_epoch;   /* the roster's */

    struct dialer dialer;
    struct io_task pump;
    struct fill fill;
    bool has_begun, has_ended;
};

void donor_start(struct donor *donor, struct stream *stream, const struct roster *roster,
                 struct link_pool *links, const struct hello *self, const struct conf_node *heir);
void donor_stop(struct donor *donor);

/* Takes one message of a LINK_SUPPLY for the heir that it names. The link's `owner` is then that
 * heir, and its `closed` must call supply_closed(). */
enum verdict supply_take(struct owner *heir, struct link *link, const struct message *message);
void supply_closed(struct owner *heir);
