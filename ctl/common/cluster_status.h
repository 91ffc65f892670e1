/* Asks all nodes for their status, and merges the answers into the JSON of `deferctl status`. */
#pragma once

#include "ctl/common/query.h"
#include "ctl/common/status_json.h"

/* `skipped`, by node index, may be NULL; those nodes count as down. Free with json_decref(). */
json_t *survey_take(struct asker *asker, const bool *skipped);
