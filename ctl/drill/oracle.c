#include "ctl/drill/oracle.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define GARBAGE UINT32_MAX

#define EACH_CELL(cell, oracle, range)                                                             \
    for (uint64_t cell = (range)->offset / (oracle)->cell_bytes;                                   \
         (cell) < ((range)->offset + (range)->length) / (oracle)->cell_bytes; (cell)++)

static uint32_t max_id(uint32_t a, uint32_t b)
{
    return a > b ? a : b;
}

void oracle_init(struct oracle *oracle, uint64_t size, uint64_t cell_bytes)
{
    *oracle = (struct oracle){.size = size,
                              .cell_bytes = cell_bytes,
                              .cells = calloc(size / cell_bytes, sizeof(struct oracle_cell)),
                              .keeps_order = true};
    ASSERT(oracle->cells && size % cell_bytes == 0);
}

void oracle_free(struct oracle *oracle)
{
    free(oracle->cells);
    free(oracle->writes);
}

uint64_t oracle_now(struct oracle *oracle)
{
    return ++oracle->clock;
}

/* The first word identifies the write and the cell. The other words are derived from it. */
static uint64_t pattern_word(uint32_t id, uint64_t cell, size_t index)
{
    uint64_t first = (uint64_t)id << 32 | cell;

    return first + index * (first * 0x9e3779b97f4a7c15 | 1);
}

/* Returns the write's id, 0 for zeros, or GARBAGE. */
static uint32_t identify(const struct oracle *oracle, uint64_t cell, const uint8_t *bytes)
{
    uint64_t word, differences = 0;
    uint32_t id;

    memcpy(&word, bytes, sizeof word);
    id = (uint32_t)(word >> 32);
    if (id == 0)
        return bytes_are_zero(bytes, oracle->cell_bytes) ? 0 : GARBAGE;
    for (size_t i = 0; i < oracle->cell_bytes / sizeof word; i++) {
        memcpy(&word, bytes + i * sizeof word, sizeof word);
        differences |= word ^ pattern_word(id, cell, i);
    }
    return differences == 0 && id <= oracle->last_id ? id : GARBAGE;
}

bool oracle_is_idle(const struct oracle *oracle, uint64_t offset, uint64_t length)
{
    struct oracle_write range = {.offset = offset, .length = length};

    EACH_CELL (cell, oracle, &range) {
        if (oracle->cells[cell].busy_count > 0)
            return false;
    }
    return true;
}

uint32_t oracle_send_write(struct oracle *oracle, const struct oracle_write *write, uint8_t *bytes)
{
    uint32_t id = ++oracle->last_id;

    if (id >= oracle->capacity) {
        oracle->capacity = 2 * (size_t)id;
        oracle->writes = reallocarray(oracle->writes, oracle->capacity, sizeof *write);
        ASSERT(oracle->writes);
    }
    oracle->writes[id] = *write;
    EACH_CELL (cell, oracle, write) {
        oracle->cells[cell].busy_count++;
        if (write->is_zero)
            oracle->cells[cell].last_zero = id;
        for (size_t i = 0; !write->is_zero && i < oracle->cell_bytes / 8; i++, bytes += 8)
            memcpy(bytes, &(uint64_t){pattern_word(id, cell, i)}, 8);
    }
    return id;
}

void oracle_end_write(struct oracle *oracle, uint32_t id, bool is_acknowledged, bool is_durable)
{
    struct oracle_write *write = &oracle->writes[id];

    write->is_unsure = !is_acknowledged;
    write->acknowledged_at = is_acknowledged ? oracle_now(oracle) : 0;
    EACH_CELL (index, oracle, write) {
        struct oracle_cell *cell = &oracle->cells[index];

        cell->busy_count--;
        if (is_acknowledged)
            cell->floor = max_id(cell->floor, id);
        if (is_acknowledged && is_durable)
            cell->durable = max_id(cell->durable, id);
    }
}

void oracle_refuse_write(struct oracle *oracle, uint32_t id)
{
    struct oracle_write refused = oracle->writes[id];

    oracle_end_write(oracle, id, false, false);
    oracle->writes[id].length = 0;
    EACH_CELL (cell, oracle, &refused)
        oracle->cells[cell].last_zero = 0;
    for (uint32_t other = 1; other <= oracle->last_id; other++) {
        const struct oracle_write *write = &oracle->writes[other];

        if (!write->is_zero ||
            !ranges_overlap(write->offset, write->length, refused.offset, refused.length))
            continue;
        EACH_CELL (cell, oracle, write)
            oracle->cells[cell].last_zero = max_id(oracle->cells[cell].last_zero, other);
    }
}

/* A later flush or drain does not make a write safe if it may already have been rolled back. */
static void make_safe(struct oracle *oracle, uint32_t writer, uint64_t moment, bool is_drained)
{
    for (uint32_t id = oracle->audited_id + 1; id <= oracle->last_id; id++) {
        const struct oracle_write *write = &oracle->writes[id];

        if (!write->acknowledged_at || write->acknowledged_at > moment ||
            (writer && write->writer != writer))
            continue;
        EACH_CELL (index, oracle, write) {
            struct oracle_cell *cell = &oracle->cells[index];

            if (cell->floor < id)
                continue;
            cell->durable = max_id(cell->durable, id);
            if (is_drained)
                cell->drained = max_id(cell->drained, id);
        }
    }
}

void oracle_make_durable(struct oracle *oracle, uint32_t writer, uint64_t moment)
{
    make_safe(oracle, writer, moment, false);
}

void oracle_make_drained(struct oracle *oracle, uint64_t moment)
{
    make_safe(oracle, 0, moment, true);
}

void oracle_allow_rollback(struct oracle *oracle, uint32_t writer)
{
    oracle->lowered_at = oracle_now(oracle);
    for (uint32_t id = oracle->audited_id + 1; id <= oracle->last_id; id++)
        oracle->writes[id].is_unsure |= oracle->writes[id].writer == writer;
    for (uint64_t i = 0; i < oracle->size / oracle->cell_bytes; i++) {
        struct oracle_cell *cell = &oracle->cells[i];
        const struct oracle_write *write =
            cell->floor > cell->durable ? &oracle->writes[cell->floor] : NULL;

        /* A read may have seen a failed write, but such a write is not guaranteed to survive. */
        if (write && (!writer || write->writer == writer || !write->acknowledged_at))
            cell->floor = cell->durable;
    }
}

void oracle_allow_loss(struct oracle *oracle)
{
    oracle->lowered_at = oracle_now(oracle);
    oracle->keeps_order = false;
    for (uint64_t i = 0; i < oracle->size / oracle->cell_bytes; i++)
        oracle->cells[i].floor = oracle->cells[i].durable = oracle->cells[i].drained;
}

void oracle_send_read(struct oracle *oracle, struct oracle_read *read, uint64_t offset,
                      uint64_t length)
{
    *read = (struct oracle_read){offset, length, oracle_now(oracle),
                                 calloc(length / oracle->cell_bytes, sizeof *read->floors)};
    ASSERT(read->floors);
    EACH_CELL (cell, oracle, read)
        read->floors[cell - offset / oracle->cell_bytes] = oracle->cells[cell].floor;
}

static bool check_cell(const struct oracle *oracle, uint64_t index, uint32_t floor, uint32_t seen,
                       struct failure *failure)
{
    const struct oracle_cell *cell = &oracle->cells[index];
    uint64_t offset = index * oracle->cell_bytes;

    if (seen == GARBAGE)
        return FAIL(failure, "the bytes at %" PRIu64 " are not those of any write", offset);
    if ((seen ? seen : cell->last_zero) < floor)
        return FAIL(failure,
                    "the bytes at %" PRIu64 " are those of write %u (0: zeros), but must be "
                    "of write %u or a later one",
                    offset, seen, floor);
    if (seen > cell->audited && seen <= oracle->audited_id)
        return FAIL(failure, "write %u has come back at %" PRIu64 ", after an audit found it gone",
                    seen, offset);
    return true;
}

bool oracle_end_read(struct oracle *oracle, struct oracle_read *read, const uint8_t *bytes,
                     struct failure *failure)
{
    bool was_lowered = oracle->lowered_at > read->sent_at, is_right = true;

    for (uint64_t i = 0; bytes && is_right && i < read->length / oracle->cell_bytes; i++) {
        uint64_t index = read->offset / oracle->cell_bytes + i;
        struct oracle_cell *cell = &oracle->cells[index];
        uint32_t seen = identify(oracle, index, bytes + i * oracle->cell_bytes);
        uint32_t floor = read->floors[i];

        is_right =
            check_cell(oracle, index, was_lowered && cell->drained < floor ? cell->drained : floor,
                       seen, failure);
        /* Once a read has seen a write, later reads must see it too, unless it `is_unsure`. */
        if (is_right && !was_lowered && seen && !oracle->writes[seen].is_unsure)
            cell->floor = max_id(cell->floor, seen);
    }
    free(read->floors);
    return is_right;
}

static bool is_lost(const struct oracle *oracle, uint32_t id, const uint32_t *seen, uint64_t *bytes)
{
    uint64_t before = *bytes;

    EACH_CELL (cell, oracle, &oracle->writes[id])
        *bytes += seen[cell] < id ? oracle->cell_bytes : 0;
    return *bytes > before;
}

/* If a write has survived, so must every write that its writer had flushed before sending it. */
static bool check_order(const struct oracle *oracle, uint32_t lost_id, const uint32_t *seen,
                        struct failure *failure)
{
    const struct oracle_write *lost = &oracle->writes[lost_id];

    for (uint32_t id = lost_id + 1; id <= oracle->last_id; id++) {
        const struct oracle_write *later = &oracle->writes[id];

        if (later->is_zero || later->writer != lost->writer ||
            later->barrier < lost->acknowledged_at)
            continue;
        EACH_CELL (cell, oracle, later) {
            if (seen[cell] == id)
                return FAIL(failure,
                            "write %u is lost, but write %u, which followed its flush, is not",
                            lost_id, id);
        }
    }
    return true;
}

bool oracle_audit(struct oracle *oracle, const uint8_t *image, struct oracle_audit *audit,
                  struct failure *failure)
{
    uint64_t count = oracle->size / oracle->cell_bytes;
    uint32_t *seen = calloc(count, sizeof *seen);
    bool is_right = true;

    ASSERT(seen);
    *audit = (struct oracle_audit){0};
    for (uint64_t i = 0; i < count; i++) {
        uint32_t id = identify(oracle, i, image + i * oracle->cell_bytes);

        is_right = is_right && check_cell(oracle, i, oracle->cells[i].floor, id, failure);
        /* Zeros do not identify their write, so assume the latest one that zeroed the cell. */
        seen[i] = id == GARBAGE ? 0 : id ? id : oracle->cells[i].last_zero;
    }
    for (uint32_t id = oracle->audited_id + 1; id <= oracle->last_id; id++) {
        if (!oracle->writes[id].acknowledged_at)
            continue;
        audit->checked++;
        if (!is_lost(oracle, id, seen, &audit->lost_bytes))
            continue;
        audit->lost++;
        is_right = is_right && (!oracle->keeps_order || check_order(oracle, id, seen, failure));
    }
    for (uint64_t i = 0; is_right && i < count; i++) {
        struct oracle_cell *cell = &oracle->cells[i];

        cell->floor = cell->durable = cell->drained = cell->audited = seen[i];
    }
    if (is_right) {
        oracle->audited_id = oracle->last_id;
        oracle->keeps_order = true;
    }
    free(seen);
    return is_right;
}
