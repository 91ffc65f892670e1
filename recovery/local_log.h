/* A node's own log, with the streams in it: opens and scans it, resizes it, and replaces it if it
 * is damaged. */
#pragma once

#include "conf/conf.h"
#include "recovery/log_file.h"

struct local_log {
    /* The user's. All must outlive it. */
    struct io *io;
    const struct conf *conf;
    const struct conf_node *node; /* without a `log`, the streams stay in RAM */
    struct page_pool *pages;
    uint64_t ram_pages;     /* for unlogged data */
    bool is_offline_replay; /* it creates no log, and changes the size of none */
    struct counters *counters;
    struct io_task *watcher; /* as for log_init() */

    /* For the user to read, and the streams to use. */
    struct streams streams;
    struct log_file file;
    bool is_damaged;     /* so none of it is used, and nothing is written to it */
    uint64_t cluster_id; /* that the scan has found, or 0 */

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

/* The config has more volumes. */
void local_log_follow_conf(struct local_log *local);

void local_log_report(const struct local_log *local, struct node_status *status);
