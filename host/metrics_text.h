/* Writes the parts of Prometheus's text format. A `name` is without the prefix "defer_". */
#pragma once

#include "base/io_stats.h"

#include <stdio.h>

void metrics_describe(FILE *file, const char *name, const char *type, const char *help);

/* Writes `before`, and then the value as `="value"`. The value may be any text. */
void metrics_print_label(FILE *file, const char *before, const char *value);

/* Writes a sample up to the end of its labels, without the closing brace. It has the label `volume`
 * and the label `command`, each unless it is NULL. It must have one of them. */
void metrics_begin_sample(FILE *file, const char *name, const char *suffix, const char *volume,
                          const char *command);

/* `volume` may be NULL. */
void metrics_print_histogram(FILE *file, const char *name, const char *volume,
                             enum io_stats_kind kind, const struct io_stats *stats);
