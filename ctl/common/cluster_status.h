/* Asks all nodes for their status, and merges the answers into the JSON of `deferctl status`. */
#pragma once

#include "ctl/common/query.h"
#include "ctl/common/status_json.h"

/* `skipped`, by node index, may be NULL; those nodes count as down. Free with json_decref(). */
json_t *cluster_status_collect(struct admin_client *admin, const bool *skipped);
