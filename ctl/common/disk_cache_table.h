/* Prints the clients' disk caches, and where their reads came from, for `status` and `top`. */
#pragma once

#include <jansson.h>

/* Prints the table and a blank line, or nothing if no node reports a disk cache. `now` is the
 * cluster's status. With `before`, which is `seconds` older, the table covers the time between the
 * two. With NULL, it covers the time since each node started. */
void disk_cache_table_print(const json_t *before, const json_t *now, double seconds);
