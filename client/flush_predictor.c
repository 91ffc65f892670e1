#include "client/flush_predictor.h"

enum {
    REPEATS_MIN = 3
};

bool flush_predictor_note_write(struct flush_predictor *predictor)
{
    return ++predictor->write_count == predictor->period && predictor->repeat_count >= REPEATS_MIN;
}

void flush_predictor_note_flush(struct flush_predictor *predictor)
{
    if (predictor->write_count == 0)
        return;
    predictor->repeat_count =
        predictor->write_count == predictor->period ? predictor->repeat_count + 1 : 0;
    predictor->period = predictor->write_count;
    predictor->write_count = 0;
}
