#include "client/flush_predictor.h"

enum {
    REPEATS_MIN = 3
};

bool flush_predictor_note_write(struct flush_predictor *flush_predictor)
{
    return ++flush_predictor->write_count == flush_predictor->period &&
           flush_predictor->repeat_count >= REPEATS_MIN;
}

void flush_predictor_note_flush(struct flush_predictor *flush_predictor)
{
    if (flush_predictor->write_count == 0)
        return;
    flush_predictor->repeat_count = flush_predictor->write_count == flush_predictor->period
                                        ? flush_predictor->repeat_count + 1
                                        : 0;
    flush_predictor->period = flush_predictor->write_count;
    flush_predictor->write_count = 0;
}
