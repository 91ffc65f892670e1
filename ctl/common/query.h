/* Sends one query from deferctl to one node, and collects the reply. */
#pragma once

#include "cluster/link.h"
#include "conf/conf.h"

/* The context that all of a program's queries share. */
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
    bool was_refused; /* the node is running, but its key or config differs */
    bool has_wrong_key;
    char *text; /* the reply, or why there is none; never NULL once the query is done */

    struct io *io;
    struct link *link;
    size_t length;
    enum message_type type;
    const char *argument;
    const char *host; /* a second argument; the caller may set it before the loop runs */
};

void admin_client_init(struct admin_client *admin, struct io *io, const struct conf *conf,
                       int (*run)(struct io *io));

/* Runs the loop until all the queries are done, for at most `duration_ms`. Returns whether they are
 * done. */
bool admin_client_wait(struct admin_client *admin, const struct query *queries, size_t count,
                       uint64_t duration_ms);

/* Runs the loop until any query ends, for at most `duration_ms`. */
void admin_client_turn(struct admin_client *admin, uint64_t duration_ms);

/* The argument must outlive the query. */
void query_start(struct query *query, struct admin_client *admin, const struct conf_node *node,
                 enum message_type type, const char *argument);

/* Like query_start(), but to the coordinator of a volume on Ceph. If `volume` is "", the query goes
 * to the server's local coordinator. */
void query_coordinator(struct query *query, struct admin_client *admin,
                       const struct conf_node *server, const char *volume, enum message_type type,
                       const char *argument);

/* Cancels the query if it is not done, and frees its text. */
void query_free(struct query *query);
