#include "tests/sim/users/excuses.h"

#include "base/util.h"

void excuses_open(struct excuses *excuses, enum excuse excuse, uint32_t volumes)
{
    EACH_BIT (volume, volumes)
        excuses->until_us[excuse][volume] = UINT64_MAX;
}

void excuses_close(struct excuses *excuses, enum excuse excuse, uint64_t now_us)
{
    for (size_t volume = 0; volume < EXCUSED_VOLUMES_MAX; volume++)
        excuses->until_us[excuse][volume] = min_u64(excuses->until_us[excuse][volume], now_us);
}
