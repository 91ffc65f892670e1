/*
 * Predicts the next FLUSH from the number of writes between recent ones. The log writes can then
 * start while the write's reply and the FLUSH are still in transit. A wrong prediction costs one
 * extra log commit.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Ready when zeroed. */
struct flush_predictor {
    uint64_t write_count;          /* since the last FLUSH */
    uint64_t period, repeat_count; /* the previous count, and how often it has recurred */
};

/* Returns whether a FLUSH is expected after this write. */
bool flush_predictor_note_write(struct flush_predictor *predictor);

void flush_predictor_note_flush(struct flush_predictor *predictor);
