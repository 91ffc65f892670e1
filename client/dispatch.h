/*
 * Takes the ops of all of a volume's NBD connections, and adds read-ahead. It starts each in the
 * read, write or block status path, answers it when the stream has come far enough, and fails it
 * after `io_timeout` without progress.
 */
#pragma once

#include "client/request.h"

/* For all of a client's volumes. It reserves the pages for read-ahead. */
void dispatch_init_context(struct client_context *context);

void dispatch_init(struct client_volume *volume);

/* Moves every request on that can, before it returns. volume_wake() does the same soon. */
void dispatch_run(struct client_volume *volume);

/* Ends the request with EIO. */
void dispatch_fail(struct request *request);
