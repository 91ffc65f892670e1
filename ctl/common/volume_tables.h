/* Prints the tables of the volumes' figures. Each prints nothing if it would have no rows. */
#pragma once

#include <jansson.h>

/* For `status`: the volumes that have limits. An empty line comes first. */
void volume_tables_print_limits(const json_t *cluster);

/* For `top`: the volumes that are open, busy or dirty, the busiest first. `seconds` is the time
 * between the two samples. An empty line follows. */
void volume_tables_print_activity(const json_t *before, const json_t *now, double seconds,
                                  size_t most_rows);
