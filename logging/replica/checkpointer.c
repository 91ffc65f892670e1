#include "logging/replica/checkpointer.h"

enum {
    CLEAN_RECORDS_PER_CHECKPOINT = STREAM_CLEAN_RECORDS_MAX / 2
};

void checkpointer_init(struct checkpointer *checkpointer, struct stream *stream,
                       uint64_t interval_ms)
{
    *checkpointer = (struct checkpointer){.stream = stream, .interval_ms = interval_ms};
}

void checkpointer_note_write(struct checkpointer *checkpointer)
{
    if (checkpointer->open_since_ms == 0)
        checkpointer->open_since_ms = io_now_ms(checkpointer->stream->streams->io);
}

void checkpointer_note_clean(struct checkpointer *checkpointer)
{
    checkpointer->clean_count++;
    checkpointer_note_write(checkpointer);
}

bool checkpointer_takes_clean(const struct checkpointer *checkpointer)
{
    return checkpointer->clean_count < CLEAN_RECORDS_PER_CHECKPOINT;
}

void checkpointer_want(struct checkpointer *checkpointer, uint64_t sequence)
{
    if (sequence > checkpointer->wanted_sequence) {
        checkpointer->wanted_sequence = sequence;
        io_soon(checkpointer->stream->streams->io, checkpointer->stream->watcher);
    }
}

void checkpointer_force(struct checkpointer *checkpointer)
{
    struct stream *stream = checkpointer->stream;

    stream_advance(stream, stream->last_sequence + 1);
    checkpointer_want(checkpointer, stream->last_sequence);
}

void checkpointer_force_base(struct checkpointer *checkpointer)
{
    checkpointer_force(checkpointer);
    checkpointer->base_sequence = checkpointer->stream->last_sequence;
}

bool checkpointer_is_due(const struct checkpointer *checkpointer, struct checkpoint_reasons reasons,
                         uint64_t now_ms)
{
    const struct stream *stream = checkpointer->stream;
    const struct checkpoint *open = &stream->open;
    uint64_t half_window = stream->streams->credit.window / 2;

    if (stream->last_sequence == checkpointer->last_sequence)
        return false;
    if (checkpointer->wanted_sequence > checkpointer->last_sequence ||
        now_ms >= checkpointer->open_since_ms + checkpointer->interval_ms)
        return true;
    if (checkpointer->clean_count > 0 &&
        (checkpointer->clean_count >= CLEAN_RECORDS_PER_CHECKPOINT / 2 ||
         open->cleaned_extents >= half_window || reasons.wants_clean_records || reasons.is_starved))
        return true;
    return open->map.count >= half_window ||
           (open->map.count > 0 && (reasons.wants_writes || reasons.is_starved));
}

void checkpointer_freeze(struct checkpointer *checkpointer, bool is_final)
{
    checkpointer->last_sequence = checkpointer->stream->last_sequence;
    checkpointer->frozen_since_ms = checkpointer->open_since_ms;
    checkpointer->clean_count = checkpointer->open_since_ms = 0;
    stream_freeze(checkpointer->stream, is_final);
}

uint64_t checkpointer_deadline_ms(const struct checkpointer *checkpointer)
{
    return checkpointer->open_since_ms ? checkpointer->open_since_ms + checkpointer->interval_ms
                                       : 0;
}

uint64_t checkpointer_unlogged_since_ms(const struct checkpointer *checkpointer)
{
    return checkpointer->stream->frozen.map.count ? checkpointer->frozen_since_ms
                                                  : checkpointer->open_since_ms;
}
