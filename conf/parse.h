/* Reads and validates a config file. */
#pragma once

#include "conf/conf.h"

/* A failure reads "FILE:LINE: cause", and leaves nothing to free. */
bool conf_load(struct conf *conf, const char *path, struct failure *failure);

/* Like conf_load(), for bytes that were already read from `path`. */
bool conf_parse(struct conf *conf, const char *bytes, size_t length, const char *path,
                struct failure *failure);
