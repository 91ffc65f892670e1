#include "tests/fuzz/fuzz.h"

#include <stdlib.h>

uint8_t fuzz_byte(struct decoder *input)
{
    uint8_t byte;

    decode_bytes(input, &byte, 1);
    return byte;
}

uint64_t fuzz_number(struct decoder *input, uint64_t volume_id)
{
    static const uint64_t edges[] = {255,
                                     511,
                                     4095,
                                     4097,
                                     256 * KIB,
                                     GIB,
                                     UINT16_MAX,
                                     INT32_MAX,
                                     UINT32_MAX,
                                     GIB * GIB,
                                     GIB + 1,
                                     INT64_MAX,
                                     UINT64_MAX,
                                     (uint64_t)1 << 63,
                                     UINT64_MAX - 4095};
    uint8_t byte = fuzz_byte(input);

    if (byte < 128)
        return byte % 64;
    if (byte < 200)
        return (uint64_t)(byte - 128) * BLOCK_BYTES;
    if (byte < 200 + COUNT_OF(edges))
        return edges[byte - 200];
    return byte == UINT8_MAX ? decode_u64(input) : volume_id;
}

void fuzz_name(struct decoder *input, char name[NAME_BYTES])
{
    static const char *const names[] = {"", "a", "b", "s", "nobody", "v0", "v1"};

    text_copy(name, NAME_BYTES, names[fuzz_byte(input) % COUNT_OF(names)]);
}

void fuzz_replica_set(struct decoder *input, uint64_t volume_id, struct encoder *encoder)
{
    struct replica_set replica_set = {.volume_id = fuzz_byte(input) < 240 ? volume_id : 1};
    uint64_t *numbers[] = {&replica_set.stream_id, &replica_set.generation, &replica_set.epoch,
                           &replica_set.primary_incarnation, &replica_set.sealed_sequence};
    struct slot *slots[] = {&replica_set.primary, &replica_set.keeper, &replica_set.candidate,
                            &replica_set.repair_source};

    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        *numbers[i] = fuzz_number(input, volume_id);
    replica_set.state = fuzz_byte(input) % 5;
    replica_set.mode.logging = fuzz_byte(input) % 4;
    replica_set.mode.flush = fuzz_byte(input) % 2;
    replica_set.mode.protection = fuzz_byte(input) % 3;
    fuzz_name(input, replica_set.writer);
    for (size_t i = 0; i < COUNT_OF(slots); i++) {
        fuzz_name(input, slots[i]->node);
        slots[i]->replica_id = fuzz_number(input, volume_id);
    }
    replica_set_encode(&replica_set, encoder);
}

void fuzz_volume_info(struct decoder *input, uint64_t volume_id, struct encoder *encoder)
{
    struct volume_info info;
    uint64_t *numbers[] = {&info.id, &info.size, &info.loss_count, &info.lost_stream_id};

    fuzz_name(input, info.name);
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        *numbers[i] = fuzz_number(input, volume_id);
    fuzz_name(input, info.lost_writer);
    volume_info_encode(&info, encoder);
}

struct world *fuzz_world(uint8_t choice)
{
    static struct sim_memory memory;
    struct world *world = calloc(1, sizeof *world);

    ASSERT(world);
    sim_init(&world->sim, 1, &memory);
    world->sim.latency_us = 20;
    world_init(world, &(struct world_options){
                          .client_count = 2,
                          .volume_count = 2,
                          .mode = {.logging = choice % 3,
                                   .flush = choice / 3 % 2,
                                   .protection = choice % 3 == LOGGING_CLIENT && choice / 36 % 2
                                                     ? PROTECTION_PARITY
                                                     : PROTECTION_MIRROR},
                          .cooperation = choice / 6 % (COOPERATION_SINGLE_COPY + 1),
                          .volume_bytes = 256 * KIB,
                          .cache_bytes = 256 * KIB,
                          .disk_cache_bytes = choice >= FUZZ_WITH_DISK_CACHES ? 2 * MIB : 0,
                          .log_bytes = 3200 * KIB,
                          .log_interval_ms = 300,
                          .io_timeout_ms = 2000});
    return world;
}

void fuzz_world_free(struct world *world)
{
    world_free(world);
    free(world);
}

void fuzz_run(struct world *world, uint64_t duration_ms)
{
    uint64_t end_us = world->sim.now_us + duration_ms * 1000;

    sim_process_of(world->io)->needs_turn = true;
    while (world->sim.now_us < end_us)
        sim_step(&world->sim, end_us);
}
