/*
 * A record of the writes made to one volume, which says what a read may return. It knows only what
 * an NBD client sees, and shares no logic with the daemons. Drills and the simulator use it.
 *
 * The volume is divided into cells, and requests cover whole ones. Each write fills its cells with
 * a pattern that names it. Two writes in flight share a cell only if they must take effect in the
 * order in which they were sent. So the writes to a cell are in the order of their ids, and a cell
 * needs just a floor: the oldest write that it may still show.
 */
#pragma once

#include "base/failure.h"

struct oracle_write {
    uint64_t offset, length;
    uint32_t writer; /* one life of one daemon: a FLUSH covers its writes */
    bool is_zero;
    uint64_t barrier; /* writes answered before this were flushed before it was sent */

    uint64_t acknowledged_at; /* by the ledger's clock; 0 unless it was */
    bool is_unsure;           /* it failed, or may have gone back: seeing it proves nothing */
};

struct oracle_cell {
    uint32_t floor;
    uint32_t durable; /* the floor after a power cut */
    uint32_t drained; /* the floor after anything */
    uint32_t audited; /* what the last audit found */
    uint32_t last_zero;
    uint32_t busy_count; /* writes in flight */
};

struct oracle {
    uint64_t size, cell_bytes;
    struct oracle_cell *cells;
    struct oracle_write *writes; /* by id, from 1 */
    uint32_t last_id, audited_id;
    size_t capacity;
    uint64_t clock;
    uint64_t lowered_at; /* when floors were last lowered */
    bool keeps_order;
};

/* What a request had to go by when it was sent. */
struct oracle_read {
    uint64_t offset, length, sent_at;
    uint32_t *floors;
};

struct oracle_audit {
    uint64_t checked, lost; /* answered writes since the last audit */
    uint64_t lost_bytes;
};

/* `cell_bytes` is a multiple of 16. The volume starts as zeros. */
void oracle_init(struct oracle *oracle, uint64_t size, uint64_t cell_bytes);
void oracle_free(struct oracle *oracle);

/* Whether no write to the range is in flight. */
bool oracle_is_idle(const struct oracle *oracle, uint64_t offset, uint64_t length);

/* Returns its id, and fills `bytes` unless it is a zero. Needs the first five fields.
 */
uint32_t oracle_send_write(struct oracle *oracle, const struct oracle_write *write, uint8_t *bytes);

/* A write that was not answered may take effect all the same, but never after a later one. */
void oracle_end_write(struct oracle *oracle, uint32_t id, bool is_acknowledged, bool is_durable);

/* Ends a zero that is known to have had no effect. */
void oracle_refuse_zero(struct oracle *oracle, uint32_t id);

/* A moment, for `barrier` and the calls below. */
uint64_t oracle_now(struct oracle *oracle);

/* The writes answered before `moment` survive a power cut: this writer's, or with 0 everyone's. */
void oracle_make_durable(struct oracle *oracle, uint32_t writer, uint64_t moment);

/* They survive anything. */
void oracle_make_drained(struct oracle *oracle, uint64_t moment);

/* From now on, what is not durable may be gone: this writer's, or with 0 everyone's. */
void oracle_allow_rollback(struct oracle *oracle, uint32_t writer);

/* All that is not drained may be gone, in any order. */
void oracle_allow_loss(struct oracle *oracle);

void oracle_send_read(struct oracle *oracle, struct oracle_read *read, uint64_t offset,
                      uint64_t length);

/* Checks the bytes, unless they are NULL, and frees the read. */
bool oracle_end_read(struct oracle *oracle, struct oracle_read *read, const uint8_t *bytes,
                     struct failure *failure);

/* Checks an image of the whole volume, which is drained and has nothing in flight. From then
 * on, each cell must keep its content until it is written again. */
bool oracle_audit(struct oracle *oracle, const uint8_t *image, struct oracle_audit *audit,
                  struct failure *failure);
