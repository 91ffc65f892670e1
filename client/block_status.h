/*
 * Answers block status requests at a client. While the client holds a shared lease on a range, only
 * its own stream can have dirty data there. The stream therefore gives the status of the dirty
 * parts, and the backing store gives the status of the rest.
 */
#pragma once

#include "client/request.h"

/* Advances a waiting OP_STATUS request, if possible. */
void block_status_start(struct request *request);
