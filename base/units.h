/* Parses and formats human-readable sizes and durations. */
#pragma once

#include "base/error_text.h"

/* "512M", "1.5G", "10 GiB", "10gb", "4096": all in powers of 1024. */
bool size_parse(const char *text, uint64_t *bytes, struct failure *failure);

/* "500ms", "15s", "5m", "1h". */
bool duration_parse(const char *text, uint64_t *duration_ms, struct failure *failure);

/* Returned by value, so that `size_text(bytes).text` can be an argument of printf. */
struct unit_text {
    char text[24];
};

struct unit_text size_text(uint64_t bytes);
struct unit_text duration_text(uint64_t duration_ms);
