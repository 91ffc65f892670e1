/* Sums each volume's figures over the nodes of a cluster's status. */
#pragma once

#include "base/volume_stats.h"

#include <jansson.h>

/* Returns one entry for each of the status's volumes, in the same order. The caller frees the
 * array. With an earlier status in `before`, the counters cover only the time since then. */
struct volume_stats *volume_totals(const json_t *before, const json_t *now);

/* Adds the sums and the "connections" to each of the status's volumes. */
void volume_totals_add_to_status(json_t *cluster);
