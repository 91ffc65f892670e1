/*
 * Flow control. A record is numbered only when both holders have given credit for it, and credit
 * is backed by RAM, log space and extents, so that a cut always fits. Releases need none, so
 * destage can always go on, however full both peers are.
 *
 * No share is fixed. With several volumes, each may take three quarters of what the others leave,
 * so one whose store is sick cannot fill the log. A stream may take eight ninths of what its
 * volume's other streams leave of that.
 */
#pragma once

#include "logging/stream.h"

/* Adds what credit there is to give, and returns how much that was. */
uint64_t credit_top_up(struct stream *stream);

void credit_withdraw(struct stream *stream);

/* Whether the stream has grown to where it should be destaged. */
bool credit_is_crowded(const struct stream *stream);

/* Books a change to the stream, and wakes the others if it frees what they lack. */
void credit_account(struct stream *stream);

/* How many blocks of data the log holds when a lone stream has run out of credit. */
uint64_t credit_log_capacity(const struct streams *streams);
