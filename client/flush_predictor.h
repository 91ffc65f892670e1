/*
 * Foresees a FLUSH from the count of writes between the last ones, so that the logs can start while
 * the write's answer and the FLUSH are on their way. A wrong guess costs one commit.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Ready when zeroed. */
struct flush_predictor {
    uint64_t write_count;          /* since the last FLUSH */
    uint64_t period, repeat_count; /* the count before that, and how often it has come again */
};

/* Returns whether a FLUSH is due after this write. */
bool flush_predictor_note_write(struct flush_predictor *flush_predictor);

void flush_predictor_note_flush(struct flush_predictor *flush_predictor);
