/* Keeps one outgoing link up: connects, sends the HELLO, and reconnects when the link is lost. */
#pragma once

#include "cluster/status.h"

struct dialer;

struct dialer_handler {
    void (*up)(struct dialer *dialer, const struct welcome_message *welcome); /* optional */
    enum handler_result (*message)(struct dialer *dialer, const struct message *message);
    /* A link was lost, or an attempt failed; `cause` and `is_final` say why. */
    void (*down)(struct dialer *dialer, bool was_up);
    void (*writable)(struct dialer *dialer); /* optional */
};

struct dialer {
    /* For the owner to read. */
    struct link *link;   /* NULL unless it is up */
    bool has_failed;     /* since it was last up */
    bool is_unreachable; /* and an attempt to connect has failed since */
    bool is_mismatched;  /* the keys or configs differ */
    bool is_final;       /* and the remote node has said so in a REFUSE */
    char cause[320];

    struct link_pool *pool;
    const struct dialer_handler *handler;
    const struct address *address;
    const char *name;
    const struct hello *self;
    enum link_purpose purpose;
    bool is_wanted;
    struct link *attempt;
    struct io_timer pause;
    uint64_t pause_ms;
};

/* The node's name and address, and `self`, must outlive the dialer. */
void dialer_init(struct dialer *dialer, struct link_pool *pool, const struct hello *self,
                 enum link_purpose purpose, const char *name, const struct address *address,
                 const struct dialer_handler *handler);

/* Does nothing if it was started already. */
void dialer_start(struct dialer *dialer);

/* Closes the link without a call to `down`. */
void dialer_stop(struct dialer *dialer);

/* Makes the next attempt without waiting for the pause to end. */
void dialer_hurry(struct dialer *dialer);

/* Adds the health of the link, if the dialer was started. `role` describes the remote node in the
 * advice text. */
void dialer_report(const struct dialer *dialer, const char *role, struct node_status *status);
