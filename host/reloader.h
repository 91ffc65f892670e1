/*
 * Runs a daemon's config reloads, one at a time. A thread reads the config and the keys, because
 * their file system may hang. The node then applies them on the event loop.
 */
#pragma once

#include "base/io/worker.h"
#include "cluster/process_hooks.h"
#include "conf/conf.h"

enum reloader_state {
    RELOADER_IDLE,
    RELOADER_READING,
    RELOADER_STUCK,    /* the reload was refused, but the thread is still reading */
    RELOADER_APPLYING, /* the node is applying the config */
};

struct reloader {
    /* Set by the caller. */
    struct io *io;
    const char *path;
    const struct conf *conf;
    const struct conf_node *self;
    void (*apply)(struct reloader *reloader, struct reload *reload);
    bool is_stopping;

    struct process process; /* for the node */
    enum reloader_state state;
    uint64_t begun_count, wanted_count;
    struct health health; /* this and `unapplied` describe the last reload */
    struct failure unapplied;
    struct io_task start;
    struct io_timer deadline;
    struct mailbox mailbox;
    struct worker worker;

    /* The thread owns these while it reads. */
    struct work_item item;
    struct conf fresh;
    struct reload reload;
    bool is_read;
    struct failure failure;
};

/* The caller must set its fields and zero the rest. */
void reloader_init(struct reloader *reloader);

/* Call this once the loop has ended. Exits the process if the thread still hangs after a second. */
void reloader_release(struct reloader *reloader);
