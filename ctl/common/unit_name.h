/* The volume of a unit defer-attach@INSTANCE. */
#pragma once

#include "conf/conf.h"

struct unit_name {
    char text[256];
};

/* \xNN is that byte. To systemd a dash is a slash, but people write defer-attach@pg-data for the
 * volume pg-data. So dashes are slashes only if the config has that volume and not the other.
 * Without a config, they stay. */
struct unit_name unit_name_volume(const char *instance, const struct conf *conf);
