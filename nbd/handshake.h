/* Runs the server's side of NBD's fixed newstyle handshake. */
#pragma once

#include "nbd/connection.h"

void nbd_handshake_greet(struct nbd_connection *connection);

/* Takes one step, and returns whether to try another. */
bool nbd_handshake_step(struct nbd_connection *connection);
