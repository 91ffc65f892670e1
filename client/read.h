/*
 * The client's read path. A read takes what it can from the cache, fetches the missing blocks, and
 * then overlays the dirty data of the stream.
 *
 * A read needs its lease when it starts. Any data that it then gets was current at some moment
 * before the read completes, even if the lease is recalled meanwhile. After a recall, the data may
 * still be returned, but must not be cached.
 */
#pragma once

#include "client/request.h"

/* Advances a waiting read, if possible. */
void read_start(struct request *request);

/* Resumes the reads that stalled because too many log reads were in flight. */
void read_resume(struct client_volume *volume);

/* Completes a read whose data has reached the keeper. Restarts it if the node's lease has
 * expired. */
void read_answer(struct request *request);

/* The range was written, or its lease is gone. Reads of it that are in flight must not cache their
 * data. */
void read_overtake(struct client_volume *volume, struct range range);

/* Restarts the reads in flight that need the range, which has been marked clean and has left the
 * stream. What they fetch from the server may be older than the data that the stream has
 * dropped. */
void read_repeat(struct client_volume *volume, struct range range);

/* Cancels the read's I/O in flight, and returns it to PHASE_WAITING. */
void read_restart(struct request *request);

/* Whether a read that has already been repeated is fetching the range. If so, the range must not be
 * marked clean yet. Otherwise a writer that keeps rewriting a block could make the read repeat for
 * ever. */
bool read_delays_cleaning(struct client_volume *volume, struct range range);
