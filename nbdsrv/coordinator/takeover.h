/*
 * Finds a heir for a stream whose owner is gone.
 *
 *     1. Wait until the owner's life has ended (members.h).
 *     2. Seal both copies. A sealed keeper acknowledges nothing more, and logs all that it has.
 *     3. Decide on their reports (recovery/decision.h).
 *     4. Save a roster with a new epoch that names the heir, and no other copy but a donor.
 *
 * Only the last step changes anything for good, so a crash of any node before it just starts the
 * takeover again. The heir keeps the stream's leases, and hands ranges over like any owner.
 */
#pragma once

#include "cluster/status.h"
#include "nbdsrv/coordinator/stream_table.h"

/* Takes the next step, if there is one. Call it whenever a roster or a member has changed. */
void takeover_review(struct stream_table *table, struct open_stream *stream);

/* What the member said is void: it may have restarted. */
void takeover_forget(struct open_stream *stream, const struct member *member);

void takeover_take_report(struct stream_table *table, struct open_stream *stream,
                          const struct member *member, const struct seal_report_message *report);

/* `advice` is set unless the state is VOLUME_OK. */
enum volume_state takeover_state(const struct stream_table *table, const struct open_stream *stream,
                                 struct failure *advice);

/* Decides as if `node` had lost its copy, and gives the stream up if no other is left. Returns
 * false if that still leaves a node to wait for. `outcome` says what was done, or who that is. */
bool takeover_give_up(struct stream_table *table, struct open_stream *stream, const char *node,
                      struct failure *outcome);
