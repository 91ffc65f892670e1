/* Defines the fault scenarios of `deferctl drill`. In each, client a fails or is the writer. */
#pragma once

#include "ctl/drill/drill_run.h"

struct scenario {
    const char *name, *summary;
    size_t client_count;
    void (*play)(struct drill_run *run);
    enum protection protection; /* any but mirror overrides --logging and --flush */
    enum drill_feature feature;
};

/* Ends with an entry whose name is NULL. */
extern const struct scenario scenarios[];
