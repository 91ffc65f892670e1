/*
 * Manages this client's kernel NBD devices. At startup, it finds them by their labels and gives
 * each a new socket. It fails a device permanently once a write has failed or may have been lost,
 * because the page cache above the device then has data that the volume lacks.
 *
 * A device that `deferctl attach` has just created also has a dead socket, and is handled in the
 * same way.
 */
#pragma once

#include "base/io/device_driver.h"
#include "client/volume.h"

enum attachment_state {
    ATTACHMENT_NONE,
    ATTACHMENT_WAITING,
    ATTACHMENT_CONNECTED,
    ATTACHMENT_FAILING, /* DEVICE_FAIL has yet to complete */
    ATTACHMENT_FAILED,
    ATTACHMENT_DETACHED, /* its label stays until its last user has closed it */
};

struct attachment {
    struct devices *devices;
    enum attachment_state state;
    struct device device;
    uint64_t loss_count; /* the volume's count, as of the last loss that was not this node's */
    struct nbd_connection_handle connection_handle;
    uint64_t retry_ms;
    int error;         /* of the last attempt */
    const char *cause; /* why it has failed */
};

struct devices {
    struct client_context *context;
    struct device_driver *driver;
    struct attachment all[DEVICES_MAX];
    size_t count; /* entries from this index on have never been used */
    bool wants_list, is_busy, is_stopping, has_served, has_prefaulted;
    int lock_error, flusher_error; /* from the last DEVICE_CONNECT */
    struct attachment *subject;    /* of `job`; NULL if its result no longer matters */
    struct device_job job;
    struct io_task pump;
    struct io_timer timer;
};

/* Needs a zeroed struct. `ram` is the memory that the process will use under load. It is prefaulted
 * once a device is being served. */
void devices_start(struct devices *devices, struct client_context *context,
                   struct device_driver *driver, struct iovec ram);

/* Call this when a volume's description, the session or a replica set has changed. Before it
 * returns, it closes the connections of the devices that must fail. */
void devices_review(struct devices *devices);

/* These answer MESSAGE_ATTACH and MESSAGE_ADOPT. */
void devices_offer(struct devices *devices, struct link *link, const char *name);
void devices_adopt(struct devices *devices, struct link *link, const char *identity);

bool devices_use_volume(const struct devices *devices, const char *name);

void devices_report(const struct devices *devices, struct node_status *status);

/* Leaves the devices waiting for the next deferd process. */
void devices_stop(struct devices *devices);
