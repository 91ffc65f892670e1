/* Starts a server on an arbitrary state file, with valid or invalid checksums. A server that
 * accepts the file must then run on it. */
#include "nbdsrv/state/state_extension.h"
#include "nbdsrv/state/state_file.h"
#include "tests/fuzz/fuzz.h"
#include "tests/sim/machine/disk.h"
#include "tests/sim/users/user.h"

enum {
    VOLUME_ID = 77
};

static void encode_state(struct decoder *input, struct encoder *blob)
{
    uint8_t volume_count = fuzz_byte(input) % 3, replica_set_count = fuzz_byte(input) % 5;
    uint8_t *start = blob->at;

    encode_u64(blob, 1);
    encode_u64(blob, fuzz_number(input, VOLUME_ID));
    encode_u64(blob, fuzz_number(input, VOLUME_ID));
    encode_u32(blob, volume_count);
    encode_u32(blob, replica_set_count);
    for (uint8_t i = 0; i < volume_count; i++) {
        struct volume_info info = {.name = {'v', (char)('0' + i)}, VOLUME_ID + i, 256 * KIB};
        char backing[CONF_PATH_BYTES] = "";

        if (fuzz_byte(input) < 200)
            volume_info_encode(&info, blob);
        else
            fuzz_volume_info(input, VOLUME_ID, blob);
        encode_bytes(blob, backing, sizeof backing);
    }
    for (uint8_t i = 0; i < replica_set_count; i++)
        fuzz_replica_set(input, VOLUME_ID, blob);
    while (fuzz_byte(input) > 127) {
        uint8_t *byte = start + decode_u16(input) % (blob->at - start);

        *byte = fuzz_byte(input);
    }
}

struct fuzzed_file {
    struct state_file file;
    struct decoder *input;
};

static void encode_extension(struct state_file *file, struct encoder *bytes)
{
    struct decoder *input = container_of(file, struct fuzzed_file, file)->input;
    struct known_store store = {.name = "v0", .id = VOLUME_ID};
    struct state_extension extension = {.store_count = 1, .stores = &store};
    uint8_t *start = bytes->at;

    if (fuzz_byte(input) < 100)
        return;
    extension.trust.level = fuzz_byte(input) % 8;
    extension.trust.newest_id = fuzz_number(input, VOLUME_ID);
    fuzz_name(input, extension.trust.reporter);
    store.record.identity.type = fuzz_byte(input) % 6;
    store.record.identity.inode = fuzz_byte(input);
    state_extension_encode(&extension, bytes);
    while (fuzz_byte(input) > 127) {
        uint8_t *byte = start + decode_u16(input) % (bytes->at - start);

        *byte = fuzz_byte(input);
    }
}

static void write_state(struct world *world, struct decoder *input)
{
    struct sim_host *host = world->nodes[world_server(world)].host;
    struct io *io = sim_boot(host);
    struct fuzzed_file fuzzed = {.file.extend = encode_extension, .input = input};
    struct state_file *file = &fuzzed.file;
    struct failure failure;
    struct io_disk backing;
    struct decoder old, old_extension;
    struct encoder blob;

    ASSERT(io_open(io, "v0", IO_OPEN_CREATE, 256 * KIB, &backing, &failure));
    ASSERT(state_file_open(file, io, "s", &old, &old_extension, &failure));
    blob = file->backend.begin(&file->backend);
    encode_state(input, &blob);
    ASSERT(state_file_save_now(file, &blob, &failure));
    sim_kill(host, false);
    for (uint8_t copy; (copy = fuzz_byte(input)) > 127;)
        disk_flip_bit(disk_find(&world->sim, "s/state"), copy % 2 * (uint64_t)STATE_COPY_BYTES +
                                                             decode_u16(input) % (2 * BLOCK_BYTES));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct decoder input = decoder_of(data, size);
    struct world *world = fuzz_world(fuzz_byte(&input));

    write_state(world, &input);
    world_start(world, world_server(world));
    if (world_is_up(world, world_server(world))) {
        world_start_all(world);
        user_add(world, &(struct user_profile){.depth = 1, .length = 8192, .longest_bytes = 8192});
        users_set_pace(world, 300);
        fuzz_run(world, 1500);
        if (world_is_up(world, world_server(world)))
            world_status(world, world_server(world), "dirty_bytes");
    }
    fuzz_world_free(world);
    return 0;
}
