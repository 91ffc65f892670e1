/*
 * The write path. A write goes into the stream block by block, as credit allows, and is answered
 * when the keeper has acknowledged its last block. Without a stream to be had, it goes through to
 * the backing store and is answered when it is durable there.
 */
#pragma once

#include "client/request.h"

/* Moves a waiting write, zero, trim or flush on, if it can. */
void write_start(struct request *request);

/* Its `sequence` has reached the keeper. A flush or FUA then waits for the logs. */
void write_answer(struct request *request);

/* The stream has ended before the request was answered. */
void write_take_ending(struct request *request, const struct stream_ending *ending);

/* Has the processor load what the waiting writes will need. It changes nothing. */
void write_prefetch(struct client_volume *volume);
