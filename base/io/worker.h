/* Runs blocking work on a worker thread. A mailbox passes completions from any thread back to the
 * event loop. */
#pragma once

#include "base/io/io.h"

#include <pthread.h>

/* The item belongs to the worker or the mailbox until `done`. */
struct work_item {
    void (*work)(struct work_item *item); /* on the worker's thread */
    void (*done)(struct work_item *item); /* on the loop */
    struct list link;
};

struct mailbox {
    struct io *io;
    struct io_request poll;
    pthread_mutex_t mutex;
    struct list items;
};

struct worker {
    struct mailbox *mailbox;
    pthread_mutex_t mutex;
    pthread_cond_t wakeup;
    struct list items;
    pthread_t thread;
    bool has_thread, is_ending;
};

/* Each returns 0 or a negative errno. */
int mailbox_open(struct mailbox *mailbox, struct io *io);
int worker_start(struct worker *worker, struct mailbox *mailbox);

/* May be called from any thread. */
void mailbox_post(struct mailbox *mailbox, struct work_item *item);

/* Work items run one at a time, in order. */
void worker_send(struct worker *worker, struct work_item *item);

/* Call these when the io ends, with no work item left. Both also accept a zeroed struct. */
void worker_stop(struct worker *worker);
void mailbox_close(struct mailbox *mailbox);

/*
 * Like worker_stop(), for a worker that may be hung. If it is still busy after a second, the
 * process exits with the io's exit code, because the thread must not outlive the memory that it
 * uses.
 */
void worker_stop_or_exit(struct worker *worker);
