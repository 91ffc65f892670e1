/*
 * Fills the gaps in a heir's copy from a donor's: the writer's log under client logging, or the
 * other log after damage.
 *
 * The donor calls the heir and waits. If the heir has gaps, the donor sends all that it has. The
 * heir takes only what falls into a gap, so an old log can never undo what has been handed over
 * since. A gap for which the donor has nothing was destaged.
 */
#pragma once

#include "cluster/dialer.h"
#include "cluster/messages/roster.h"
#include "conf/conf.h"
#include "logging/fill.h"

struct donor {
    struct stream *stream; /* NULL while it is not running */
    uint64_t heir_epoch;   /* the roster's */
    bool must_seal;        /* some of the copy may be in RAM alone */
    bool is_asked;

    struct dialer dialer;
    struct io_task pump;
    struct fill fill;
    bool has_begun, has_ended;
};

/* The heir's side. Ready when zeroed. */
struct supply {
    struct link *link;
    bool has_asked, is_running;
    uint64_t damage_count; /* the stream's, when it asked */
};

struct owner;

void donor_start(struct donor *donor, struct stream *stream, const struct roster *roster,
                 struct link_pool *links, const struct hello *self, const struct conf_node *heir);
void donor_stop(struct donor *donor);

/* Takes a LINK_SUPPLY whose first message has named this heir. */
void supply_attach(struct owner *heir, struct link *link);

/* For the heir's task. */
void supply_review(struct owner *heir);
