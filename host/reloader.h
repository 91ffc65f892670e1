/*
 * A daemon's reloads, one at a time. The config and the keys are read on a thread, as their file
 * system may hang. The node then gets them on the loop.
 */
#pragma once

#include "base/io/worker.h"
#include "cluster/process_hooks.h"
#include "conf/conf.h"

enum reloader_state {
    RELOADER_IDLE,
    RELOADER_READING,
    RELOADER_STUCK,    /* the reload was refused, but the thread is still reading */
    RELOADER_APPLYING, /* the node has the config */
};

struct reloader {
    /* The user's. */
    struct io *io;
    const char *path;
    const struct conf *conf;
    const struct conf_node *self;
    void (*apply)(struct reloader *reloader, struct reload *reload);
    bool is_stopping;

    struct process process; /* for the node */
    enum reloader_state state;
    uint64_t begun_count, wanted_count;
    struct health health; /* both as of the last reload */
    struct failure unapplied;
    struct io_task start;
    struct io_timer deadline;
    struct mailbox mailbox;
    struct worker worker;

    /* The thread's while it reads. */
    struct work_item item;
    struct conf fresh;
    struct reload reload;
    bool is_read;
    struct failure failure;
};

/* Needs the user's fields, and the rest zeroed. */
void reloader_init(struct reloader *reloader);

/* Once the loop has ended. It ends the process if the thread still hangs after a second. */
void reloader_release(struct reloader *reloader);
