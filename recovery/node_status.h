/* Fills in the replica node's part of a node's status. */
#pragma once

#include "recovery/replica_node.h"

void replica_node_report(const struct replica_node *replica_node, struct node_status *status);
