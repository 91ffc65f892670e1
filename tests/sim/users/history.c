#include "tests/sim/users/history.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

struct cluster {
    uint32_t write;
    uint64_t first_end, last_begin;
};

uint32_t history_begin(struct history *history, uint64_t offset, uint64_t length, uint8_t *bytes)
{
    uint32_t number = ++history->count;

    if (number >= history->capacity) {
        history->capacity = 2 * number;
        history->events = reallocarray(history->events, history->capacity, sizeof *history->events);
        ASSERT(history->events);
    }
    history->events[number] = (struct event){.first_cell = offset / CELL_BYTES,
                                             .cell_count = length / CELL_BYTES,
                                             .began_at = ++history->clock,
                                             .is_write = bytes != NULL,
                                             .may_repeat = true /* until it has ended */};
    for (uint64_t at = 0; bytes && at < length; at += sizeof number)
        memcpy(bytes + at, &number, sizeof number);
    return number;
}

static bool covers(const struct event *event, uint64_t cell)
{
    return cell - event->first_cell < event->cell_count;
}

void history_end(struct history *history, uint32_t number, bool is_acknowledged, bool may_repeat,
                 const uint8_t *bytes)
{
    struct event *event = &history->events[number];

    event->ended_at = is_acknowledged ? ++history->clock : 0;
    event->may_repeat = may_repeat;
    if (event->is_write || !is_acknowledged)
        return;
    event->seen = calloc(event->cell_count, sizeof *event->seen);
    ASSERT(event->seen);
    for (uint64_t i = 0; i < event->cell_count; i++, bytes += CELL_BYTES) {
        uint32_t seen;

        memcpy(&seen, bytes, sizeof seen);
        event->seen[i] = seen;
        /* The cell must hold the data of exactly one write, which has begun and covers this
         * cell. */
        history->has_garbage |= memcmp(bytes, bytes + sizeof seen, CELL_BYTES - sizeof seen) != 0 ||
                                seen > history->count ||
                                (seen && !(history->events[seen].is_write &&
                                           covers(&history->events[seen], event->first_cell + i)));
    }
}

/* Fills `indexes`, which maps a write's number to its cluster. Returns the number of clusters. */
static size_t find_clusters(const struct history *history, uint64_t cell, struct cluster *clusters,
                            size_t *indexes)
{
    size_t count = 1;

    clusters[0] = (struct cluster){0};
    for (uint32_t i = 1; i <= history->count; i++) {
        const struct event *event = &history->events[i];

        indexes[i] = SIZE_MAX;
        if (event->is_write && !event->may_repeat && covers(event, cell)) {
            indexes[i] = count;
            clusters[count++] = (struct cluster){i, event->ended_at ? event->ended_at : UINT64_MAX,
                                                 event->began_at};
        }
    }
    for (uint32_t i = 1; i <= history->count; i++) {
        const struct event *read = &history->events[i];
        size_t index = read->seen && covers(read, cell)
                           ? indexes[read->seen[cell - read->first_cell]]
                           : SIZE_MAX;

        if (index == SIZE_MAX)
            continue;
        clusters[index].first_end = min_u64(clusters[index].first_end, read->ended_at);
        clusters[index].last_begin = max_u64(clusters[index].last_begin, read->began_at);
    }
    return count;
}

/* Two clusters conflict if each has a request that must precede a request of the other. */
static bool check_cell(const struct cluster *clusters, size_t count, uint64_t cell,
                       struct failure *failure)
{
    for (const struct cluster *a = clusters; a < clusters + count; a++) {
        for (const struct cluster *b = a + 1; b < clusters + count; b++) {
            if (a->first_end < b->last_begin && b->first_end < a->last_begin)
                return FAIL(failure,
                            "at %" PRIu64
                            ", writes %u and %u (0: zeros) each seem older than the other",
                            cell * CELL_BYTES, a->write, b->write);
        }
    }
    return true;
}

bool history_check(const struct history *history, struct failure *failure)
{
    struct cluster *clusters = calloc(history->count + 1, sizeof *clusters);
    size_t *indexes = calloc(history->count + 1, sizeof *indexes);
    bool is_right =
        !history->has_garbage || FAIL(failure, "a read has bytes that nobody wrote there");

    ASSERT(clusters && indexes);
    for (uint64_t cell = 0; is_right && !history->has_ended && cell < HISTORY_BYTES / CELL_BYTES;
         cell++)
        is_right =
            check_cell(clusters, find_clusters(history, cell, clusters, indexes), cell, failure);
    free(clusters);
    free(indexes);
    return is_right;
}

void history_free(struct history *history)
{
    for (uint32_t i = 1; i <= history->count; i++)
        free(history->events[i].seen);
    free(history->events);
}
