/* Reads the JSON of `deferctl status`. */
#pragma once

#include "cluster/status.h"
#include "conf/conf.h"

/* Every node is up, and every volume, device and entry of a node's "health" is ok. */
bool status_json_is_healthy(const json_t *cluster);

/* An entry of "nodes" or "volumes", or NULL. */
const json_t *status_json_find(const json_t *cluster, const char *list, const char *name);

/* The node's first such entry of "health", or NULL. `name` may be NULL for any. */
json_t *status_json_find_health(const json_t *node, enum health_kind kind, const char *name);

/* "" if it is missing or null. */
const char *status_json_text(const json_t *entry, const char *key);

/* Looks among the entry's counters too; 0 if it is missing. */
uint64_t status_json_number(const json_t *entry, const char *key);

/* The same, summed over all nodes. */
uint64_t status_json_total(const json_t *cluster, const char *key);

/* Whether a node, volume or device has that `state`. */
bool status_json_is(const json_t *entry, const char *state);

/* One sentence on whether the data is protected now. */
const char *status_json_summary(const json_t *cluster, const struct conf *conf);
