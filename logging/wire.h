/* Records as messages. */
#pragma once

#include "cluster/link.h"
#include "cluster/messages/record.h"

/* `message` has the fields that are not the record's own. Its `id` is the record's place in the
 * stream, which for a release is not its `sequence`. */
void record_send(struct link *link, struct message message, const struct record *record);

/* Validates a MESSAGE_RECORD. The record has no page yet. */
bool record_parse(struct record *record, const struct message *message);
