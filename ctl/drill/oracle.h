/*
 * Records the writes to one volume, and decides what a read may return. The oracle knows only what
 * an NBD client sees, and shares no logic with the daemons. Drills and the simulator use it.
 *
 * The volume is divided into cells, and requests cover whole cells. Each write fills its cells with
 * a pattern that identifies the write. Two writes in flight share a cell only if they must take
 * effect in the order in which they were sent. The writes to a cell are therefore ordered by id,
 * and a cell needs only a floor: the oldest write that a read may still return.
 */
#pragma once

#include "base/error_text.h"

struct oracle_write {
    uint64_t offset, length;
    uint32_t writer; /* one incarnation of one daemon; a FLUSH covers all its writes */
    bool is_zero;
    uint64_t barrier; /* writes acknowledged before this time were flushed before this was sent */

    uint64_t acknowledged_at; /* on the oracle's clock; 0 if not acknowledged */
    bool is_unsure;           /* failed or possibly rolled back, so reading it proves nothing */
};

struct oracle_cell {
    uint32_t floor;
    uint32_t durable; /* the floor after a power cut */
    uint32_t drained; /* the floor after any failure */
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

/* A read in flight, with the floors as they were when it was sent. */
struct oracle_read {
    uint64_t offset, length, sent_at;
    uint32_t *floors;
};

struct oracle_audit {
    uint64_t checked, lost; /* of the writes acknowledged since the last audit */
    uint64_t lost_bytes;
};

/* `cell_bytes` is a multiple of 16. The volume starts as zeros. */
void oracle_init(struct oracle *oracle, uint64_t size, uint64_t cell_bytes);
void oracle_free(struct oracle *oracle);

/* Whether no write to the range is in flight. */
bool oracle_is_idle(const struct oracle *oracle, uint64_t offset, uint64_t length);

/* Returns the write's id, and fills `bytes` unless `is_zero` is set. The caller sets the first five
 * fields of `write`. */
uint32_t oracle_send_write(struct oracle *oracle, const struct oracle_write *write, uint8_t *bytes);

/* An unacknowledged write may still take effect, but never after a later write. */
void oracle_end_write(struct oracle *oracle, uint32_t id, bool is_acknowledged, bool is_durable);

/* Ends a write that is known to have had no effect. */
void oracle_refuse_write(struct oracle *oracle, uint32_t id);

/* Returns a timestamp for `barrier` and the calls below. */
uint64_t oracle_now(struct oracle *oracle);

/* Records that the writes acknowledged before `moment` must survive a power cut. Applies to one
 * writer, or to all if `writer` is 0. */
void oracle_make_durable(struct oracle *oracle, uint32_t writer, uint64_t moment);

/* Records that the writes acknowledged before `moment` must survive any failure. */
void oracle_make_drained(struct oracle *oracle, uint64_t moment);

/* Allows the loss of writes that are not durable. Applies to one writer, or to all if it is 0. */
void oracle_allow_rollback(struct oracle *oracle, uint32_t writer);

/* Allows the loss of any write that is not drained, in any order. */
void oracle_allow_loss(struct oracle *oracle);

void oracle_send_read(struct oracle *oracle, struct oracle_read *read, uint64_t offset,
                      uint64_t length);

/* Checks the bytes, unless they are NULL, and frees the read. */
bool oracle_end_read(struct oracle *oracle, struct oracle_read *read, const uint8_t *bytes,
                     struct failure *failure);

/* Checks an image of the whole volume. The volume must be drained, with nothing in flight. From
 * then on, each cell must keep its content until it is written again. */
bool oracle_audit(struct oracle *oracle, const uint8_t *image, struct oracle_audit *audit,
                  struct failure *failure);
