/*
 * Admits clients' ops into one volume's share of the server's op pool (base/budget.h). A volume has
 * one `struct admission` for each kind of data link.
 *
 * An op that finds no room is refused, and its client then asks for credit. Waiting clients get
 * credit in turn, as ops end. Credit counts as used until it is returned, so an op that it covers
 * is never refused.
 */
#pragma once

#include "base/budget.h"

/* What all volumes of a server share, for one kind of link. */
struct admission_pool {
    struct budget budget; /* its volume reserve must hold the largest op */
    struct list waiting;  /* clients of any volume, in the order in which they have asked */
};

/* The admission state of one client. */
struct admission_client {
    /* Set by the user. Called when `credit` has been set. It must not call back into this
     * module. */
    void (*credited)(struct admission_client *client);
    void *user;
    struct op_load credit;

    struct admission *admission;
    struct budget_account account;
    struct list link; /* while it waits for credit */
};

struct admission {
    struct admission_pool *pool;
    struct op_load load;
    size_t waiting_count;
    struct admission_client *clients; /* indexed by client id */
};

void admission_init(struct admission *admission, struct io *io, struct admission_pool *pool,
                    size_t client_capacity);

struct admission_client *admission_client_of(struct admission *admission, size_t number);

/* Returns whether there was room for the load. If so, admission_give() must follow. */
bool admission_take(struct admission_client *client, struct op_load load);
void admission_give(struct admission_client *client, struct op_load load);

/* Gives back the client's unused credit, and sets whether the client waits for more. */
void admission_ask(struct admission_client *client, bool wants_credit);
