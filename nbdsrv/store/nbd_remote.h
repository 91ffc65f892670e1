/*
 * One connection to an NBD backing store, through libnbd. The first is made again whenever it is
 * lost. The others are optional: they are made when there is work for them, and fail quietly.
 */
#pragma once

#include "base/diag.h"
#include "nbdsrv/store/backing.h"

#include <libnbd.h>

/* What all connections to one store share. */
struct remotes {
    struct io *io;
    const struct conf_volume *volume;
    struct store_driver *driver;
    struct backing *backing; /* gets its size from the first, and hears of losses */
    struct io_task pump;     /* must call remote_check() and remote_await_events() on each */
    size_t ready_count;
    bool may_grow;              /* the first connection may find a larger size */
    uint64_t may_grow_until_ms; /* and so may one that follows a reload at once */
};

struct remote {
    /* The user's. */
    bool is_first;
    bool is_probe; /* it only asks for the size, and never becomes ready */
    size_t task_count;
    bool has_unflushed; /* cleared when the connection is lost */

    struct nbd_handle *handle; /* NULL between attempts */
    bool is_leaving;           /* it takes no new command, but answers may still come */
    bool has_greeted;          /* the handshake is done */
    bool was_turned_away;      /* the server took the last attempt, and hung up on it */
    bool is_ready, can_flush, can_zero, can_zero_fast, can_trim, can_tell_status, can_share;
    uint64_t payload_bytes_max, command_bytes_max; /* with data, and without */

    struct remotes *shared;
    bool is_polling, poll_is_stale;
    struct io_timer pause, connect_deadline;
    struct io_request poll;
    struct store_job job; /* its `nbd` is the driver's until that is NULL again */
};

void remote_init(struct remote *remote, struct remotes *shared);

/* Blocks. */
bool remote_connect_first(struct remote *remote, struct failure *failure);

/* In a later turn, when the backing has its user. */
void remote_connect_soon(struct remote *remote);

/* Begins to connect, unless it has, or has failed lately. */
void remote_offer_work(struct remote *remote);

/* Once it has greeted. */
uint64_t remote_size(const struct remote *remote);

/* Ends its attempt, or its connection with a DISC. It must have no task and no unflushed write. */
void remote_close(struct remote *remote);

/* For a server that is stopping, and waits for its clients to go. */
void remote_leave(struct remote *remote);

/* Brings `is_ready` up to date. */
void remote_check(struct remote *remote);

void remote_await_events(struct remote *remote);
