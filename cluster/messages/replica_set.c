#include "cluster/messages/replica_set.h"

static void encode_slot(struct encoder *encoder, const struct slot *slot)
{
    encode_name(encoder, slot->node);
    encode_u64(encoder, slot->replica_id);
}

static void decode_slot(struct decoder *decoder, struct slot *slot)
{
    decode_name(decoder, slot->node);
    slot->replica_id = decode_u64(decoder);
}

void replica_set_encode(const struct replica_set *replica_set, struct encoder *encoder)
{
    encode_u64(encoder, replica_set->volume_id);
    encode_u64(encoder, replica_set->stream_id);
    encode_u64(encoder, replica_set->generation);
    encode_u64(encoder, replica_set->epoch);
    encode_u64(encoder, replica_set->primary_incarnation);
    encode_u64(encoder, replica_set->sealed_sequence);
    encode_u16(encoder, (uint16_t)replica_set->state);
    encode_u16(encoder, (uint16_t)replica_set->mode.logging);
    encode_u16(encoder, (uint16_t)replica_set->mode.flush);
    encode_u16(encoder, (uint16_t)replica_set->mode.protection);
    encode_name(encoder, replica_set->writer);
    encode_slot(encoder, &replica_set->primary);
    encode_slot(encoder, &replica_set->keeper);
    encode_slot(encoder, &replica_set->candidate);
    encode_slot(encoder, &replica_set->repair_source);
}

void replica_set_decode(struct replica_set *replica_set, struct decoder *decoder)
{
    replica_set->volume_id = decode_u64(decoder);
    replica_set->stream_id = decode_u64(decoder);
    replica_set->generation = decode_u64(decoder);
    replica_set->epoch = decode_u64(decoder);
    replica_set->primary_incarnation = decode_u64(decoder);
    replica_set->sealed_sequence = decode_u64(decoder);
    replica_set->state = decode_u16(decoder);
    replica_set->mode.logging = decode_u16(decoder);
    replica_set->mode.flush = decode_u16(decoder);
    replica_set->mode.protection = decode_u16(decoder);
    decode_name(decoder, replica_set->writer);
    decode_slot(decoder, &replica_set->primary);
    decode_slot(decoder, &replica_set->keeper);
    decode_slot(decoder, &replica_set->candidate);
    decode_slot(decoder, &replica_set->repair_source);
    decoder->failed |=
        replica_set->state > REPLICA_SET_PROMOTED || replica_set->mode.logging > LOGGING_SERVER ||
        replica_set->mode.flush > FLUSH_MEMORY ||
        replica_set->mode.protection > PROTECTION_PARITY || replica_set->stream_id == 0 ||
        (replica_set->state != REPLICA_SET_CLOSED && replica_set->primary.replica_id == 0);
}

void replica_set_close(struct replica_set *replica_set)
{
    replica_set->state = REPLICA_SET_CLOSED;
    replica_set->primary = replica_set->keeper = replica_set->candidate =
        replica_set->repair_source = (struct slot){0};
}

bool replica_set_concerns(const struct replica_set *replica_set, const char *node)
{
    return strcmp(replica_set->writer, node) == 0 || slot_is(&replica_set->primary, node) ||
           slot_is(&replica_set->keeper, node) || slot_is(&replica_set->candidate, node) ||
           slot_is(&replica_set->repair_source, node);
}

const struct slot *replica_set_find_slot(const struct replica_set *replica_set, uint64_t replica_id)
{
    const struct slot *slots[] = {&replica_set->primary, &replica_set->keeper,
                                  &replica_set->candidate, &replica_set->repair_source};

    for (size_t i = 0; replica_id != 0 && i < COUNT_OF(slots); i++) {
        if (slots[i]->replica_id == replica_id)
            return slots[i];
    }
    return NULL;
}
