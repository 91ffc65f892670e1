/*
 * Promotes a replica of a stream whose primary is gone.
 *
 *     1. Wait until the primary's incarnation has ended (members.h).
 *     2. Seal both replicas. A sealed keeper acknowledges nothing more, and logs all that it has.
 *     3. Choose a replica from their seal reports (recovery/decision.h).
 *     4. Save a replica set with a new epoch. It names the chosen replica as the primary, and the
 *        other one at most as a repair source.
 *
 * Only the last step makes a permanent change, so a crash of any node before it just restarts the
 * takeover. The promoted replica keeps the stream's leases, and hands ranges over like any primary.
 */
#pragma once

#include "cluster/status.h"
#include "nbdsrv/coordinator/stream_table.h"

/* Takes the next step, if there is one. Call it whenever a replica set or a member has changed. */
void takeover_review(struct stream_table *table, struct open_stream *stream);

/* Drops the member's seal report, because the member may have restarted. */
void takeover_forget(struct open_stream *stream, const struct member *member);

void takeover_take_report(struct stream_table *table, struct open_stream *stream,
                          const struct member *member, const struct seal_report_message *report);

/* `advice` is set unless the state is VOLUME_OK. */
enum volume_state takeover_state(const struct stream_table *table, const struct open_stream *stream,
                                 struct failure *advice);

/* Decides as if `node` had lost its replica, and abandons the stream if no other is left. Returns
 * false if there is still a node to wait for. `outcome` says what was done, or names that node. */
bool takeover_give_up(struct stream_table *table, struct open_stream *stream, const char *node,
                      struct failure *outcome);
