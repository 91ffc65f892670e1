/*
 * Dispatches the ops from a volume's NBD connections to the read, write or block status path. It
 * also issues read-ahead, completes requests when the stream reaches their sequence number, and
 * fails a request after `io_timeout` without progress.
 */
#pragma once

#include "client/request.h"

/* Sets up what all of a client's volumes share, and reserves the pages for read-ahead. */
void dispatch_init_context(struct client_context *context);

void dispatch_init(struct client_volume *volume);

/* Advances every request that can proceed, before it returns. volume_wake() schedules the same work
 * for later. */
void dispatch_run(struct client_volume *volume);

void dispatch_fail(struct request *request, int result);

/* For an op that the client itself submits. It must be counted in the context's `own_op_count`. */
void dispatch_take(struct client_volume *volume, struct op *op);
