/* One op on one connection to an NBD store. It goes out in steps that fit the store's limits. */
#pragma once

#include "nbdsrv/store/nbd_remote.h"
#include "nbdsrv/store/zeroing.h"

enum {
    NBD_TASK_BUFFER_BYTES = OP_PAGES_MAX * BLOCK_BYTES
};

struct nbd_task {
    /* The user's. It lends the op and the buffer until the task has ended. */
    struct remote *remote;
    struct op *op;
    uint8_t *buffer;
    struct list *answered; /* the task joins this when a step has ended, and the pump then runs */
    void *context;

    struct list link;
    int result;
    struct range piece, wide; /* what the step is about, and the whole units around that */
    bool is_writing_edges;    /* it has to read `wide` before it can write `piece` */
    bool is_refused;          /* before its first step */
    uint32_t status;
    struct zeroing zeroing;
};

void nbd_task_start(struct nbd_task *task);

/* For a task that was taken from `answered`. Returns 1 if it goes on, or else the op's result. */
int nbd_task_advance(struct nbd_task *task);
