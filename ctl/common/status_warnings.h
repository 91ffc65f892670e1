/* Derives the warnings of `deferctl status` from the nodes' replies. */
#pragma once

#include "conf/conf.h"
#include "ctl/common/status_json.h"

void status_warnings_add_one(json_t *cluster, const char *format, ...) PRINTF(2, 3);

/* Call this once `cluster` has all nodes. Also marks each node whose config differs from `conf`. */
void status_warnings_add(json_t *cluster, const struct conf *conf);

/* Prints the warnings, after an empty line if there are any. */
void status_warnings_print(const json_t *cluster);

/* A volume's state, its waiting requests and its advice. */
struct volume_text {
    char text[1280];
};

struct volume_text status_warnings_describe_volume(const json_t *volume);
