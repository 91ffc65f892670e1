/* Reads NBD requests, refuses the invalid ones, and passes the others to request.c. */
#pragma once

#include "nbd/connection.h"

/* Takes one step, and returns whether to try another. */
bool nbd_transmit_step(struct nbd_connection *connection);

/* Whether the last thing that the client has sent is DISC. */
bool nbd_transmit_has_ended(const struct nbd_connection *connection);
