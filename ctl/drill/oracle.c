#include "ctl/drill/oracle.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define GARBAGE UINT32_MAX

#define EACH_CELL(cell, ledger, range)                                                             \
    for (uint64_t cell = (range)->offset / (ledger)->cell_bytes;                                   \
         (cell) < ((range)->offset + (range)->length) / (ledger)->cell_bytes; (cell)++)

static uint32_t max_id(uint32_t a, uint32_t b)
{
    return a > b ? a : b;
}

void ledger_init(struct ledger *ledger, uint64_t size, uint64_t cell_bytes)
{
    *ledger = (struct ledger){.size = size,
                              .cell_bytes = cell_bytes,
                              .cells = calloc(size / cell_bytes, sizeof(struct ledger_cell)),
                              .keeps_order = true};
    ASSERT(ledger->cells && size % cell_bytes == 0);
}

void ledger_free(struct ledger *ledger)
{
    free(ledger->cells);
    free(ledger->writes);
}

uint64_t ledger_now(struct ledger *ledger)
{
    return ++ledger->clock;
}

/* The first word names the write and the cell, and the others follow from it. */
static uint64_t pattern_word(uint32_t id, uint64_t cell, size_t index)
{
    uint64_t first = (uint64_t)id << 32 | cell;

    return first + index * (first * 0x9e3779b97f4a7c15 | 1);
}

/* Returns the write's id, 0 for zeros, or GARBAGE. */
static uint32_t identify(const struct ledger *ledger, uint64_t cell, const uint8_t *bytes)
{
    uint64_t word, differences = 0;
    uint32_t id;

    memcpy(&word, bytes, sizeof word);
    id = (uint32_t)(word >> 32);
    if (id == 0)
        return bytes_are_zero(bytes, ledger->cell_bytes) ? 0 : GARBAGE;
    for (size_t i = 0; i < ledger->cell_bytes / sizeof word; i++) {
        memcpy(&word, bytes + i * sizeof word, sizeof word);
        differences |= word ^ pattern_word(id, cell, i);
    }
    return differences == 0 && id <= ledger->last_id ? id : GARBAGE;
}

bool ledger_is_idle(const struct ledger *ledger, uint64_t offset, uint64_t length)
{
    struct ledger_write range = {.offset = offset, .length = length};

    EACH_CELL (cell, ledger, &range) {
        if (ledger->cells[cell].busy_count > 0)
            return false;
    }
    return true;
}

uint32_t ledger_send_write(struct ledger *ledger, const struct ledger_write *write, uint8_t *bytes)
{
    uint32_t id = ++ledger->last_id;

    if (id >= ledger->capacity) {
        ledger->capacity = 2 * (size_t)id;
        ledger->writes = reallocarray(ledger->writes, ledger->capacity, sizeof *write);
        ASSERT(ledger->writes);
    }
    ledger->writes[id] = *write;
    EACH_CELL (cell, ledger, write) {
        ledger->cells[cell].busy_count++;
        if (write->is_zero)
            ledger->cells[cell].last_zero = id;
        for (size_t i = 0; !write->is_zero && i < ledger->cell_bytes / 8; i++, bytes += 8)
            memcpy(bytes, &(uint64_t){pattern_word(id, cell, i)}, 8);
    }
    return id;
}

void ledger_end_write(struct ledger *ledger, uint32_t id, bool is_answered, bool is_durable)
{
    struct ledger_write *write = &ledger->writes[id];

    write->is_unsure = !is_answered;
    write->answered_at = is_answered ? ledger_now(ledger) : 0;
    EACH_CELL (index, ledger, write) {
        struct ledger_cell *cell = &ledger->cells[index];

        cell->busy_count--;
        if (is_answered)
            cell->floor = max_id(cell->floor, id);
        if (is_answered && is_durable)
            cell->durable = max_id(cell->durable, id);
    }
}

void ledger_refuse_zero(struct ledger *ledger, uint32_t id)
{
    struct ledger_write refused = ledger->writes[id];

    ledger_end_write(ledger, id, false, false);
    ledger->writes[id].length = 0;
    EACH_CELL (cell, ledger, &refused)
        ledger->cells[cell].last_zero = 0;
    for (uint32_t other = 1; other <= ledger->last_id; other++) {
        const struct ledger_write *write = &ledger->writes[other];

        if (!write->is_zero ||
            !ranges_overlap(write->offset, write->length, refused.offset, refused.length))
            continue;
        EACH_CELL (cell, ledger, write)
            ledger->cells[cell].last_zero = max_id(ledger->cells[cell].last_zero, other);
    }
}

/* A write that may have gone back already is not saved by what comes after that. */
static void make_safe(struct ledger *ledger, uint32_t writer, uint64_t moment, bool is_drained)
{
    for (uint32_t id = ledger->audited_id + 1; id <= ledger->last_id; id++) {
        const struct ledger_write *write = &ledger->writes[id];

        if (!write->answered_at || write->answered_at > moment ||
            (writer && write->writer != writer))
            continue;
        EACH_CELL (index, ledger, write) {
            struct ledger_cell *cell = &ledger->cells[index];

            if (cell->floor < id)
                continue;
            cell->durable = max_id(cell->durable, id);
            if (is_drained)
                cell->drained = max_id(cell->drained, id);
        }
    }
}

void ledger_make_durable(struct ledger *ledger, uint32_t writer, uint64_t moment)
{
    make_safe(ledger, writer, moment, false);
}

void ledger_make_drained(struct ledger *ledger, uint64_t moment)
{
    make_safe(ledger, 0, moment, true);
}

void ledger_allow_going_back(struct ledger *ledger, uint32_t writer)
{
    ledger->lowered_at = ledger_now(ledger);
    for (uint32_t id = ledger->audited_id + 1; id <= ledger->last_id; id++)
        ledger->writes[id].is_unsure |= ledger->writes[id].writer == writer;
    for (uint64_t i = 0; i < ledger->size / ledger->cell_bytes; i++) {
        struct ledger_cell *cell = &ledger->cells[i];
        const struct ledger_write *write =
            cell->floor > cell->durable ? &ledger->writes[cell->floor] : NULL;

        /* A read may have seen a write that failed, and nobody has promised to keep that. */
        if (write && (!writer || write->writer == writer || !write->answered_at))
            cell->floor = cell->durable;
    }
}

void ledger_allow_loss(struct ledger *ledger)
{
    ledger->lowered_at = ledger_now(ledger);
    ledger->keeps_order = false;
    for (uint64_t i = 0; i < ledger->size / ledger->cell_bytes; i++)
        ledger->cells[i].floor = ledger->cells[i].durable = ledger->cells[i].drained;
}

void ledger_send_read(struct ledger *ledger, struct ledger_read *read, uint64_t offset,
                      uint64_t length)
{
    *read = (struct ledger_read){offset, length, ledger_now(ledger),
                                 calloc(length / ledger->cell_bytes, sizeof *read->floors)};
    ASSERT(read->floors);
    EACH_CELL (cell, ledger, read)
        read->floors[cell - offset / ledger->cell_bytes] = ledger->cells[cell].floor;
}

static bool check_cell(const struct ledger *ledger, uint64_t index, uint32_t floor, uint32_t seen,
                       struct failure *failure)
{
    const struct ledger_cell *cell = &ledger->cells[index];
    uint64_t offset = index * ledger->cell_bytes;

    if (seen == GARBAGE)
        return FAIL(failure, "the bytes at %" PRIu64 " are not those of any write", offset);
    if ((seen ? seen : cell->last_zero) < floor)
        return FAIL(failure,
                    "the bytes at %" PRIu64 " are those of write %u (0: zeros), but must be "
                    "of write %u or a later one",
                    offset, seen, floor);
    if (seen > cell->audited && seen <= ledger->audited_id)
        return FAIL(failure, "write %u has come back at %" PRIu64 ", after an audit found it gone",
                    seen, offset);
    return true;
}

bool ledger_end_read(struct ledger *ledger, struct ledger_read *read, const uint8_t *bytes,
                     struct failure *failure)
{
    bool was_lowered = ledger->lowered_at > read->sent_at, is_right = true;

    for (uint64_t i = 0; bytes && is_right && i < read->length / ledger->cell_bytes; i++) {
        uint64_t index = read->offset / ledger->cell_bytes + i;
        struct ledger_cell *cell = &ledger->cells[index];
        uint32_t seen = identify(ledger, index, bytes + i * ledger->cell_bytes);
        uint32_t floor = read->floors[i];

        is_right =
            check_cell(ledger, index, was_lowered && cell->drained < floor ? cell->drained : floor,
                       seen, failure);
        /* What one read has seen, no later read may miss, unless nobody has promised to keep it. */
        if (is_right && !was_lowered && seen && !ledger->writes[seen].is_unsure)
            cell->floor = max_id(cell->floor, seen);
    }
    free(read->floors);
    return is_right;
}

static bool is_lost(const struct ledger *ledger, uint32_t id, const uint32_t *seen, uint64_t *bytes)
{
    uint64_t before = *bytes;

    EACH_CELL (cell, ledger, &ledger->writes[id])
        *bytes += seen[cell] < id ? ledger->cell_bytes : 0;
    return *bytes > before;
}

/* If a write has survived, so must all that its writer had flushed before it. */
static bool check_order(const struct ledger *ledger, uint32_t lost_id, const uint32_t *seen,
                        struct failure *failure)
{
    const struct ledger_write *lost = &ledger->writes[lost_id];

    for (uint32_t id = lost_id + 1; id <= ledger->last_id; id++) {
        const struct ledger_write *later = &ledger->writes[id];

        if (later->is_zero || later->writer != lost->writer || later->barrier < lost->answered_at)
            continue;
        EACH_CELL (cell, ledger, later) {
            if (seen[cell] == id)
                return FAIL(failure,
                            "write %u is lost, but write %u, which followed its flush, is not",
                            lost_id, id);
        }
    }
    return true;
}

bool ledger_audit(struct ledger *ledger, const uint8_t *image, struct ledger_audit *audit,
                  struct failure *failure)
{
    uint64_t count = ledger->size / ledger->cell_bytes;
    uint32_t *seen = calloc(count, sizeof *seen);
    bool is_right = true;

    ASSERT(seen);
    *audit = (struct ledger_audit){0};
    for (uint64_t i = 0; i < count; i++) {
        uint32_t id = identify(ledger, i, image + i * ledger->cell_bytes);

        is_right = is_right && check_cell(ledger, i, ledger->cells[i].floor, id, failure);
        /* Zeros do not say which write made them, so they get the benefit of the doubt. */
        seen[i] = id == GARBAGE ? 0 : id ? id : ledger->cells[i].last_zero;
    }
    for (uint32_t id = ledger->audited_id + 1; id <= ledger->last_id; id++) {
        if (!ledger->writes[id].answered_at)
            continue;
        audit->checked++;
        if (!is_lost(ledger, id, seen, &audit->lost_bytes))
            continue;
        audit->lost++;
        is_right = is_right && (!ledger->keeps_order || check_order(ledger, id, seen, failure));
    }
    for (uint64_t i = 0; is_right && i < count; i++) {
        struct ledger_cell *cell = &ledger->cells[i];

        cell->floor = cell->durable = cell->drained = cell->audited = seen[i];
    }
    if (is_right) {
        ledger->audited_id = ledger->last_id;
        ledger->keeps_order = true;
    }
    free(seen);
    return is_right;
}
