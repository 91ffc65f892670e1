/* Splits a connection's requests into ops, and replies when those are done. */
#pragma once

#include "nbd/connection.h"

void nbd_requests_init(struct nbd_server *server);

/* The kind of op for an NBD command, or 0 if it has none. */
enum op_kind nbd_command_kind(uint16_t command);

/* What a valid request counts for, against the volume's limits. */
struct throttle_cost nbd_request_cost(const struct nbd_header *header);

/* Makes a valid request the connection's `current`. */
void nbd_request_begin(struct nbd_connection *connection, const struct nbd_header *header);

/* Takes one step with `current`, and returns whether to try another. */
bool nbd_request_step(struct nbd_connection *connection);

/* Whether `current` is waiting only for the client. */
bool nbd_request_is_stalled(const struct nbd_connection *connection);

/* Abandons `current` after the connection has closed. */
void nbd_request_abandon(struct nbd_connection *connection);

/* As nbd_server_count_waiting(). */
size_t nbd_requests_count_waiting(const struct nbd_server *server, const struct nbd_export *export);
