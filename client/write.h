/*
 * The client's write path. A write enters the stream block by block, as credit allows, and is
 * acknowledged when the keeper has confirmed its last block. If no stream is available, the write
 * goes through to the backing store, and is acknowledged when it is durable there.
 */
#pragma once

#include "client/request.h"

/* Advances a waiting write, zero, trim or flush, if possible. */
void write_start(struct request *request);

/* Completes a request whose `sequence` has reached the keeper. With `flush = disk`, a flush or a
 * FUA write first waits for the logs. */
void write_answer(struct request *request);

/* Handles a request whose stream has ended before the request completed. */
void write_take_ending(struct request *request, const struct stream_ending *ending);

/* Prefetches into the CPU cache what the waiting writes will need. It changes no state. */
void write_prefetch(struct client_volume *volume);
