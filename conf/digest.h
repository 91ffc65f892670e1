/* Checksums of a config, by which `deferctl status` finds a node that runs another one. */
#pragma once

#include "conf/conf.h"

struct conf_digest {
    uint32_t layout;   /* the nodes and the volumes, with each volume's servers and mode */
    uint32_t settings; /* other keys that usually are the same everywhere, but need not be */
};

/* It ignores the order of the volumes, where the file lies, and what only one node uses. */
struct conf_digest conf_digest(const struct conf *conf);
