/* Makes a connection's requests into ops, and answers them. */
#pragma once

#include "nbd/connection.h"

void nbd_requests_init(struct nbd_server *server);

/* 0 if the command has none. */
enum op_kind nbd_command_kind(uint16_t command);

/* Makes a valid request the connection's `current`. */
void nbd_request_begin(struct nbd_connection *connection, const struct nbd_header *header);

/* Takes one step with `current`, and returns whether to try another. */
bool nbd_request_step(struct nbd_connection *connection);

/* Whether `current` has nothing to wait for but the client. */
bool nbd_request_is_stalled(const struct nbd_connection *connection);

/* Gives `current` up, on a closed connection. */
void nbd_request_abandon(struct nbd_connection *connection);

/* As nbd_server_count_waiting(). */
size_t nbd_requests_count_waiting(const struct nbd_server *server, const struct nbd_export *export);
