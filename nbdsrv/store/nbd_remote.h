/*
 * Manages one libnbd connection to an NBD backing store. A store's first connection reconnects
 * whenever it is lost. The others are optional: they connect when there is work for them, and fail
 * silently.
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
    struct backing *backing; /* gets its size from the first connection; told of lost ones */
    struct io_task pump;     /* must call remote_check() and remote_await_events() on each */
    size_t ready_count;
    bool may_grow;              /* the first connection may find a larger size */
    uint64_t may_grow_until_ms; /* so may one that is made right after a reload */
};

struct remote {
    /* Set by the user. */
    bool is_first;
    bool is_probe; /* it only asks for the size, and never becomes ready */
    size_t task_count;
    bool has_unflushed; /* cleared when the connection is lost */

    struct nbd_handle *handle; /* NULL between attempts */
    bool is_leaving;           /* it takes no new command, but answers may still come */
    bool has_handshake;        /* the handshake is done */
    bool was_turned_away;      /* the server accepted the last attempt, and then hung up */
    bool is_ready, can_flush, can_zero, can_zero_fast, can_trim, can_tell_status, can_share;
    uint64_t payload_bytes_max, command_bytes_max; /* for commands with and without data */

    struct remotes *shared;
    bool is_polling, poll_is_stale;
    struct io_timer pause, connect_deadline;
    struct io_request poll;
    struct store_job job; /* the driver owns `job.nbd` until it is NULL again */
};

void remote_init(struct remote *remote, struct remotes *shared);

/* Blocks. */
bool remote_connect_first(struct remote *remote, struct failure *failure);

/* Connects in a later turn of the event loop, by which time the backing has its user. */
void remote_connect_soon(struct remote *remote);

/* Starts to connect, unless it has already started or has failed recently. */
void remote_offer_work(struct remote *remote);

/* Valid only after the handshake. */
uint64_t remote_size(const struct remote *remote);

/* Aborts a connection attempt, or closes the connection with NBD_CMD_DISC. The connection must have
 * no task and no unflushed write. */
void remote_close(struct remote *remote);

/* Sends NBD_CMD_DISC, for an NBD server that is stopping and waits for its clients to
 * disconnect. */
void remote_leave(struct remote *remote);

/* Brings `is_ready` up to date. */
void remote_check(struct remote *remote);

void remote_await_events(struct remote *remote);
