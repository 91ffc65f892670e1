#include "cluster/messages/replica_set.h"

static void encode_seat(struct encoder *encoder, const struct seat *seat)
{
    encode_name(encoder, seat->node);
    encode_u64(encoder, seat->epoch);
}

static void decode_seat(struct decoder *decoder, struct seat *seat)
{
    decode_name(decoder, seat->node);
    seat->epoch = decode_u64(decoder);
}

void roster_encode(const struct roster *roster, struct encoder *encoder)
{
    encode_u64(encoder, roster->volume_id);
    encode_u64(encoder, roster->stream_id);
    encode_u64(encoder, roster->generation);
    encode_u64(encoder, roster->epoch);
    encode_u64(encoder, roster->owner_life);
    encode_u64(encoder, roster->sealed_sequence);
    encode_u16(encoder, (uint16_t)roster->state);
    encode_u16(encoder, (uint16_t)roster->mode.logging);
    encode_u16(encoder, (uint16_t)roster->mode.flush);
    encode_u16(encoder, (uint16_t)roster->mode.protection);
    encode_name(encoder, roster->writer);
    encode_seat(encoder, &roster->owner);
    encode_seat(encoder, &roster->keeper);
    encode_seat(encoder, &roster->candidate);
    encode_seat(encoder, &roster->donor);
}

void roster_decode(struct roster *roster, struct decoder *decoder)
{
    roster->volume_id = decode_u64(decoder);
    roster->stream_id = decode_u64(decoder);
    roster->generation = decode_u64(decoder);
    roster->epoch = decode_u64(decoder);
    roster->owner_life = decode_u64(decoder);
    roster->sealed_sequence = decode_u64(decoder);
    roster->state = decode_u16(decoder);
    roster->mode.logging = decode_u16(decoder);
    roster->mode.flush = decode_u16(decoder);
    roster->mode.protection = decode_u16(decoder);
    decode_name(decoder, roster->writer);
    decode_seat(decoder, &roster->owner);
    decode_seat(decoder, &roster->keeper);
    decode_seat(decoder, &roster->candidate);
    decode_seat(decoder, &roster->donor);
    decoder->failed |= roster->state > ROSTER_INHERITED || roster->mode.logging > LOGGING_SERVER ||
                       roster->mode.flush > FLUSH_MEMORY ||
                       roster->mode.protection > PROTECTION_PARITY || roster->stream_id == 0 ||
                       (roster->state != ROSTER_CLOSED && roster->owner.epoch == 0);
}

void roster_close(struct roster *roster)
{
    roster->state = ROSTER_CLOSED;
    roster->owner = roster->keeper = roster->candidate = roster->donor = (struct seat){0};
}

bool roster_concerns(const struct roster *roster, const char *node)
{
    return strcmp(roster->writer, node) == 0 || seat_is(&roster->owner, node) ||
           seat_is(&roster->keeper, node) || seat_is(&roster->candidate, node) ||
           seat_is(&roster->donor, node);
}

const struct seat *roster_find_seat(const struct roster *roster, uint64_t epoch)
{
    const struct seat *seats[] = {&roster->owner, &roster->keeper, &roster->candidate,
                                  &roster->donor};

    for (size_t i = 0; epoch != 0 && i < COUNT_OF(seats); i++) {
        if (seats[i]->epoch == epoch)
            return seats[i];
    }
    return NULL;
}
