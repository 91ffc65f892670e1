/* Writes diagnostics to a file, one line each with its level, at a limited rate. */
#pragma once

#include "base/io/io.h"

#include <stdio.h>

enum {
    PRINTER_BURST_LINES = 1000,
    PRINTER_LINE_MS = 100, /* the interval between lines once the burst is used up */
};

struct printer {
    enum diag_level least;

    FILE *file;
    char label[2 * NAME_BYTES];
    bool is_journal;
    uint64_t spent_until_ms, dropped_count;
};

void printer_init(struct printer *printer, FILE *file, const char *label);
void printer_print(struct printer *printer, uint64_t now_ms, enum diag_level level,
                   const char *text);
