/* Diagnostics: one line for each event that an operator cares about. */
#pragma once

#include "base/io/io.h"

void diag(struct io *io, enum diag_level level, const char *format, ...) PRINTF(3, 4);

/* Ready when zeroed. */
struct diag_limit {
    uint64_t quiet_until_ms;
};

/* Whether an event that can repeat without end may be printed again by now. */
bool diag_is_due(struct io *io, struct diag_limit *limit);
