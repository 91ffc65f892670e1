/*
 * Implements IO_CONNECT on io_uring. It waits for the first lookup of a host name, and then tries
 * each endpoint in turn. Each attempt uses a new socket, which takes over the handle's number.
 */
#pragma once

#include "base/io/resolver.h"

#include <liburing.h>

/* Queues the request's next step. The ring must have room for two entries. */
void uring_connect_prepare(struct io_uring *ring, struct resolver *resolver,
                           struct io_request *request);

/* Handles that step's result. Returns 1 if another step is needed, or else the request's result. */
int uring_connect_advance(struct resolver *resolver, struct io_request *request, int result);
