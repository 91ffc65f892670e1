#include "client/flush_predictor.h"

enum {
    REPEATS_MIN = 3
};

bool cadence_note_write(struct cadence *cadence)
{
    return ++cadence->write_count == cadence->period && cadence->repeat_count >= REPEATS_MIN;
}

void cadence_note_flush(struct cadence *cadence)
{
    if (cadence->write_count == 0)
        return;
    cadence->repeat_count = cadence->write_count == cadence->period ? cadence->repeat_count + 1 : 0;
    cadence->period = cadence->write_count;
    cadence->write_count = 0;
}
