/* Converts I/O stats and a volume's figures to and from the JSON of a status. */
#pragma once

#include "base/volume_stats.h"

#include <jansson.h>

enum stats_form {
    STATS_FULL,
    /* Without members that are 0 or empty, and without zeros at the end of an array. A node's reply
     * thus grows only with the volumes that it uses. */
    STATS_SPARSE,
};

/* `all` has one entry for each kind. */
json_t *io_stats_to_json(const struct io_stats *all, enum stats_form form);

/* Reads the "requests" of a node or a volume. Missing values are 0. */
struct io_stats io_stats_from_json(const json_t *entry, enum io_stats_kind kind);

/* Only the sparse form has the numbers of connections, as "connection_counts". */
json_t *volume_stats_to_json(const struct volume_stats *stats, enum stats_form form);

/* Missing values are 0, and `entry` may be NULL. */
struct volume_stats volume_stats_from_json(const json_t *entry);
