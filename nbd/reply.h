/* Sends simple and structured NBD replies. nbd_reply() sends a whole reply. A streamed read uses
 * nbd_reply_begin(), then nbd_reply_data() for all of its data, and then nbd_reply_end(). */
#pragma once

#include "nbd/connection.h"

void nbd_reply(struct nbd_connection *connection, const struct nbd_header *request, uint32_t error,
               const struct list *ops);
void nbd_reply_begin(struct nbd_connection *connection, const struct nbd_header *request);
void nbd_reply_data(struct nbd_connection *connection, const struct op *op);
void nbd_reply_end(struct nbd_connection *connection, const struct nbd_header *request,
                   uint32_t error);
