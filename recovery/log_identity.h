/*
 * Works out which coordinator each replica in a log belongs to. A coordinator's id counter starts
 * at its random cluster id. So a replica id shows which coordinator issued it, and never names two
 * replicas.
 *
 * Only a replica's own coordinator can say that it is not needed. A replica that belongs to no
 * known coordinator is never dropped while it has data. It keeps this node from using the volume
 * that it was written for.
 */
#pragma once

#include "recovery/replica.h"

/* Assigns its replicas to the coordinator that sent `welcome`. Returns whether the log and
 * `newest_id` allow this node to join, and fills in `objection` if not. `newest_id` is the highest
 * id that this process has received from that coordinator. */
bool log_identity_check(struct replicas *replicas, struct primary_context *context,
                        const struct welcome_message *welcome, uint64_t newest_id,
                        struct objection_message *objection, struct failure *failure);

/* Call when every coordinator has been joined. Drops the empty replicas that belong to none, and
 * warns about those that have data. */
void log_identity_settle(struct replicas *replicas);
