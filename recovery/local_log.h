/*
 * Manages a node's own log and the streams in it. It opens and scans the log, resizes it, and
 * replaces it if it is damaged.
 */
#pragma once

#include "conf/conf.h"
#include "recovery/log_file.h"

struct local_log {
    /* Set by the user. All must outlive this struct. */
    struct io *io;
    const struct conf *conf;
    const struct conf_node *node; /* without a `log`, the streams stay in RAM */
    struct page_pool *pages;
    uint64_t ram_pages;     /* for unlogged data */
    bool is_offline_replay; /* if set, the log is never created or resized */
    struct counters *counters;
    struct io_task *watcher; /* as for log_init() */

    /* The user may read these, and use `streams`. */
    struct streams streams;
    struct log_file file;
    bool is_damaged;     /* if so, the log is neither used nor written */
    uint64_t cluster_id; /* as found by the scan, or 0 */

    struct log log;
};

/* Needs the user's fields, and the rest zeroed. It blocks, and reserves its pages. */
bool local_log_open(struct local_log *local, struct failure *failure);

/* Whether there is a log, and it takes writes. */
bool local_log_is_usable(const struct local_log *local);

/* A server has accepted the node, so the log may be written from now on. */
void local_log_begin(struct local_log *local, uint64_t cluster_id);

/* Empties a damaged log, once nothing in it is needed. It blocks. */
void local_log_replace(struct local_log *local, uint64_t cluster_id);

/* Call when the config has more volumes. */
void local_log_follow_conf(struct local_log *local);

void local_log_report(const struct local_log *local, struct node_status *status);
