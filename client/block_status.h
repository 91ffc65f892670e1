/*
 * Block status at a client. Under a shared lease, only its own stream can have dirty data in the
 * range. So that answers where it has any, and the backing store for what lies between.
 */
#pragma once

#include "client/request.h"

/* Moves a waiting OP_STATUS on, if it can. */
void block_status_start(struct request *request);
