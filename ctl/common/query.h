/* One question from deferctl to one node, and its answer. */
#pragma once

#include "cluster/link.h"
#include "conf/conf.h"

/* What a program needs to ask. */
struct admin_client {
    struct io *io;
    const struct conf *conf;
    struct link_pool links;
    /* Runs the loop until io_stop(). */
    int (*run)(struct io *io);
};

struct query {
    bool is_done;
    int result;       /* -ENOTCONN if the node gave no answer; -EPROTONOSUPPORT if it is too old */
    bool was_refused; /* it runs, but its key or config differs */
    bool has_wrong_key;
    char *text; /* what it sent, or why it did not; never NULL once it is done */

    struct io *io;
    struct link *link;
    size_t length;
    enum message_type type;
    const char *argument;
};

void admin_client_init(struct admin_client *admin, struct io *io, const struct conf *conf,
                       int (*run)(struct io *io));

/* Runs the loop until all the queries are done, or for at most so long. Returns whether they are.
 */
bool admin_client_wait(struct admin_client *admin, const struct query *queries, size_t count,
                       uint64_t duration_ms);

/* Runs it until any query ends, or for at most so long. */
void admin_client_turn(struct admin_client *admin, uint64_t duration_ms);

/* The argument must outlive the query. */
void query_start(struct query *query, struct admin_client *admin, const struct conf_node *node,
                 enum message_type type, const char *argument);

/* The same for the authority of a volume on Ceph, or with "" for the server's own. */
void query_coordinator(struct query *query, struct admin_client *admin,
                       const struct conf_node *server, const char *volume, enum message_type type,
                       const char *argument);

/* Ends it, if it has not ended, and frees its text. */
void query_free(struct query *query);
