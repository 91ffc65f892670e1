/* Records as messages. */
#pragma once

#include "cluster/link.h"
#include "logging/record.h"

/* `number` is the record's place in the stream, which for a release is not its `sequence`. */
void record_send(struct link *link, uint64_t epoch, uint64_t number, unsigned flags,
                 const struct record *record);

/* Validates a MESSAGE_RECORD. The record has no page yet. */
bool record_parse(struct record *record, const struct message *message);
