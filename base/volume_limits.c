#include "base/volume_limits.h"

#include "base/units.h"

#include <stdio.h>

struct volume_limits_text volume_limits_text(struct volume_limits limits)
{
    struct volume_limits_text result = {"no limits"};
    size_t length = 0;

    if (limits.iops)
        length = (size_t)snprintf(result.text, sizeof result.text, "max_iops %u", limits.iops);
    if (limits.bytes)
        snprintf(result.text + length, sizeof result.text - length, "%smax_bandwidth %s/s",
                 length ? ", " : "", size_text(limits.bytes).text);
    return result;
}
