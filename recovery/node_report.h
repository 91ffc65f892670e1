/* A holder's part of its node's status. */
#pragma once

#include "recovery/replica_node.h"

void holder_report(const struct holder *holder, struct node_status *status);
