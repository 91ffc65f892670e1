/* Finds the volume name for a systemd unit defer-attach@INSTANCE. */
#pragma once

#include "conf/conf.h"

struct unit_name {
    char text[256];
};

/* Decodes \xNN escapes. systemd reads a dash as a slash, but people write defer-attach@pg-data for
 * the volume pg-data. So dashes become slashes only if the config has the name with slashes and
 * lacks the name with dashes. If `conf` is NULL, dashes stay. */
struct unit_name unit_name_volume(const char *instance, const struct conf *conf);
