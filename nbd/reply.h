/* Simple and structured replies. A reply is either whole, or a read's beginning, all its data and
 * its end. */
#pragma once

#include "nbd/connection.h"

void nbd_reply(struct nbd_connection *connection, const struct nbd_header *request, uint32_t error,
               const struct list *ops);
void nbd_reply_begin(struct nbd_connection *connection, const struct nbd_header *request);
void nbd_reply_data(struct nbd_connection *connection, const struct op *op);
void nbd_reply_end(struct nbd_connection *connection, const struct nbd_header *request,
                   uint32_t error);
