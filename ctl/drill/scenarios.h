/* The faults that `deferctl drill` plays. In each, client a is the writer. */
#pragma once

#include "ctl/drill/drill_run.h"

struct scenario {
    const char *name, *summary;
    size_t client_count;
    void (*play)(struct drill_run *run);
    enum protection protection; /* any but mirror has a mode of its own */
};

/* Ends with an empty one. */
extern const struct scenario scenarios[];
