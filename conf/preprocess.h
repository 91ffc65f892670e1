/* Turns a config file, as editors save it, into text that libconfig 1.5 reads correctly. */
#pragma once

#include "base/error_text.h"

/* Returns text with the same line numbers, which the caller must free(), or NULL on failure. */
char *conf_text_prepare(const char *bytes, size_t length, const char *path,
                        struct failure *failure);
