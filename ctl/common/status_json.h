/* Reads the JSON of `deferctl status`. */
#pragma once

#include "cluster/status.h"
#include "conf/conf.h"

/* Every node is up, and every volume, device and entry of a node's "health" is ok. */
bool status_json_is_healthy(const json_t *cluster);

/* Returns the entry with that name in `list`, which is "nodes" or "volumes", or NULL. */
const json_t *status_json_find(const json_t *cluster, const char *list, const char *name);

/* Returns the node's first matching entry of "health", or NULL. A NULL `name` matches any. */
json_t *status_json_find_health(const json_t *node, enum health_kind kind, const char *name);

/* Returns "" if the key is missing or null. */
const char *status_json_text(const json_t *entry, const char *key);

/* Also looks in the entry's "counters". Returns 0 if the key is missing. */
uint64_t status_json_number(const json_t *entry, const char *key);

/* How much a counter has grown between two samples of a node. A NULL `before` is the node's start.
 */
uint64_t status_json_increase(const json_t *before, const json_t *now, const char *key);

/* Returns the node's entry in an earlier status of the cluster, or `node` if it was down then. */
const json_t *status_json_earlier(const json_t *cluster, const json_t *node);

/* Sums status_json_number() over all nodes. */
uint64_t status_json_total(const json_t *cluster, const char *key);

/* Whether a node, volume or device has that `state`. */
bool status_json_is(const json_t *entry, const char *state);

/* One sentence on whether the data is protected now. */
const char *status_json_summary(const json_t *cluster, const struct conf *conf);
