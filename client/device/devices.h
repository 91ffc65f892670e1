/*
 * This client's kernel devices. It finds them by their labels when it starts, and gives each a new
 * socket. It fails a device for good once a write has failed or may be lost, because the page cache
 * above the device then has data that the volume lacks.
 *
 * A device that `deferctl attach` has just made has a dead socket too, and takes the same path.
 */
#pragma once

#include "base/io/device_driver.h"
#include "client/volume.h"

enum attachment_state {
    ATTACHMENT_NONE,
    ATTACHMENT_WAITING,
    ATTACHMENT_CONNECTED,
    ATTACHMENT_FAILING, /* it has yet to be failed */
    ATTACHMENT_FAILED,
    ATTACHMENT_DETACHED, /* its label stays until its last user has closed it */
};

struct attachment {
    struct devices *devices;
    enum attachment_state state;
    struct device device;
    uint64_t loss_count; /* the volume's, with the losses that were not this node's */
    struct nbd_connection_handle connection_handle;
    uint64_t retry_ms;
    int error;         /* of the last attempt */
    const char *cause; /* why it has failed */
};

struct devices {
    struct client_context *context;
    struct device_driver *driver;
    struct attachment all[DEVICES_MAX];
    size_t count; /* none after so many has been in use */
    bool wants_list, is_busy, is_stopping, has_served, has_prefaulted;
    int lock_error, flusher_error; /* as the last DEVICE_CONNECT has found them */
    struct attachment *subject;    /* of the job; NULL if that no longer matters */
    struct device_job job;
    struct io_task pump;
    struct io_timer timer;
};

/* Needs a zeroed struct. `ram` is what the process will come to use under load. */
void devices_start(struct devices *devices, struct client_context *context,
                   struct device_driver *driver, struct iovec ram);

/* A volume was described, or the session or a roster has changed. It closes the connections of
 * devices that must fail before it returns. */
void devices_review(struct devices *devices);

/* These answer MESSAGE_ATTACH and MESSAGE_ADOPT. */
void devices_offer(struct devices *devices, struct link *link, const char *name);
void devices_adopt(struct devices *devices, struct link *link, const char *identity);

void devices_report(const struct devices *devices, struct node_status *status);

/* Leaves them waiting for the next process. */
void devices_stop(struct devices *devices);
