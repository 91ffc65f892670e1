/* Asks all nodes for their status, and merges the answers into the JSON of `deferctl status`. */
#pragma once

#include "ctl/common/query.h"
#include "ctl/common/status_json.h"

/* `skipped` is indexed by node, and may be NULL. Skipped nodes count as down. Free the result with
 * json_decref(). */
json_t *cluster_status_collect(struct admin_client *admin, const bool *skipped);
