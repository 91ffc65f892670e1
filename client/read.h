/*
 * The read path: the cache, then the server for what is missing, then the stream laid over that.
 *
 * A read needs its lease when it starts. Whatever it then gets was current at some moment before
 * its answer, even if the lease is recalled meanwhile. It just must not be cached.
 */
#pragma once

#include "client/request.h"

/* Moves a waiting read on, if it can. */
void read_start(struct request *request);

/* Goes on with the reads that the log had no room for. */
void read_resume(struct client_volume *volume);

/* Its data has reached the keeper. */
void read_answer(struct request *request);

/* The range was written, or its lease is gone. */
void read_overtake(struct client_volume *volume, struct range range);

/* The range has left the stream, so the server's answer may be older than what it lacks now. */
void read_repeat(struct client_volume *volume, struct range range);

/* Cancels what it has in flight, and puts it back to wait. */
void read_restart(struct request *request);

/* Whether a read that was repeated once is fetching the range. A writer that keeps a block hot
 * could otherwise have it repeated for ever. */
bool read_delays_cleaning(struct client_volume *volume, struct range range);
