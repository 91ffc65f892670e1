/* Simulates stream sockets, with ordered delivery, delays, short transfers and a bounded window. */
#pragma once

#include "tests/sim/machine/sim.h"

bool net_listen(struct io *io, const struct address *address, int *handle, struct failure *failure);
int net_socket(struct io *io, const struct address *address);
void net_submit(struct sim_process *process, struct io_request *request);
bool net_has_hung_up(struct io *io, int handle);
void net_cancel(struct io *io, struct io_request *request);

/* With `is_silent`, the other end never learns of the close. */
void net_close(struct sim_process *process, int handle, bool is_silent);

/* Ends all partitions, delays and stalls, and delivers what they held up. */
void net_heal(struct sim *sim);

/* Resets one random connection between two nodes. It spares the users' connections. */
void net_reset_one(struct sim *sim);

/* The other end loses its unread data and sees the reset at once, as on a Unix socket. */
void net_reset_peer(struct io *io, int handle);

/* Injects bytes into one direction of a link between nodes. Every `choice` selects some link. */
void net_inject(struct sim *sim, size_t choice, const uint8_t *bytes, size_t length);
