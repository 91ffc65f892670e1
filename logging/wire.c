#include "logging/wire.h"

void record_send(struct link *link, struct message message, const struct record *record)
{
    message.type = MESSAGE_RECORD;
    message.code = record->kind;
    message.value = record->sequence;
    message.offset = record->offset;
    message.length = record->length;
    if (record->kind == RECORD_DATA)
        link_send_page(link, &message, record->page);
    else
        link_send(link, &message);
}

bool record_parse(struct record *record, const struct message *message)
{
    *record =
        (struct record){message->code, message->value, message->offset, message->length, NULL};
    return record_has_valid_range(record) && record->sequence <= message->id &&
           message->body_length == (record->kind == RECORD_DATA ? record->length : 0);
}
