/* Prints diagnostics: one line for each event that an operator cares about. */
#pragma once

#include "base/io/io.h"

void diag(struct io *io, enum diag_level level, const char *format, ...) PRINTF(3, 4);

/* The rate limit for one kind of event. Ready when zeroed. */
struct diag_limit {
    uint64_t quiet_until_ms;
};

/* Rate-limits an event that can repeat indefinitely. Returns whether to print it this time. */
bool diag_is_due(struct io *io, struct diag_limit *limit);
