/* Shows the progress of work that empties streams, and says when there is no more hope for it. */
#pragma once

#include "ctl/common/query.h"

enum {
    PROGRESS_EVERY_MS = 250
};

struct progress {
    struct admin_client *admin;
    const char *volume; /* "" for all */
    bool is_on_terminal, has_printed;
    uint64_t started_ms, printed_ms, progress_ms, unblocked_ms;
    uint64_t stores_well_ms; /* other volumes' destage is no progress for one whose store is sick */
    uint64_t destaged_bytes, first_destaged_bytes;
    bool has_looked;
};

void progress_begin(struct progress *progress, struct admin_client *admin, const char *volume);

/* Surveys the cluster. Fails after `io_timeout` without progress, or if a volume stays blocked. */
bool progress_poll(struct progress *progress, struct failure *failure);

void progress_end(struct progress *progress);
