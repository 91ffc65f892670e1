/* Runs one op on one connection to an NBD store, in steps that fit the store's limits. */
#pragma once

#include "nbdsrv/store/nbd_remote.h"
#include "nbdsrv/store/zeroing.h"

enum {
    NBD_TASK_BUFFER_BYTES = OP_PAGES_MAX * BLOCK_BYTES
};

struct nbd_task {
    /* Set by the user. The task borrows the op and the buffer until it has ended. */
    struct remote *remote;
    struct op *op;
    uint8_t *buffer;
    struct list *answered; /* after each step, the task joins this list and the pump runs */
    void *context;

    struct list link;
    int result;
    struct range piece, wide; /* the step's range, and that range widened to the alignment */
    bool is_writing_edges;    /* it has to read `wide` before it can write `piece` */
    bool is_refused;          /* it failed before its first step */
    uint32_t status;
    struct zeroing zeroing;
};

void nbd_task_start(struct nbd_task *task);

/* Continues a task taken from `answered`. Returns 1 if it has more steps, or else the op's
 * result. */
int nbd_task_advance(struct nbd_task *task);
