#include "cluster/component_health.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

const char *const health_kind_names[] = {"store", "log", "state", "link", "config"};
const char *const health_state_names[] = {"ok",   "away",    "hung",    "missing", "foreign",
                                          "full", "failing", "damaged", "refused", "disputed"};

void health_set(struct health *health, enum health_state state, const char *format, ...)
{
    va_list arguments;

    health->state = state;
    va_start(arguments, format);
    vsnprintf(health->advice.text, sizeof health->advice.text, format, arguments);
    va_end(arguments);
}

enum health_state health_of_write_error(int result)
{
    return result == -ENOSPC || result == -EDQUOT || result == -EFBIG ? HEALTH_FULL
                                                                      : HEALTH_FAILING;
}
