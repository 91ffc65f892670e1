/* Computes checksums of a config, so that `deferctl status` can find a node whose config
 * differs. */
#pragma once

#include "conf/conf.h"

struct conf_digest {
    uint32_t layout;   /* `cooperation`, `lease`, the nodes, and each volume's servers and mode */
    uint32_t settings; /* other keys that usually match on all nodes, but need not */
};

/* Ignores the order of the volumes, the file's location, and keys that only one node uses. */
struct conf_digest conf_digest(const struct conf *conf);
