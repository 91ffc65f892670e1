/* Tests the decoding of a server state that has a valid checksum but contradicts itself. */
#include "nbdsrv/state/state.h"

#include <criterion/criterion.h>

/* Decodes a state with two volumes, each with an open stream. The first is "a", with id 1 and
 * stream 1. The arguments describe the second. */
static bool decodes_with(const char *name, uint64_t volume_id, uint64_t stream_id)
{
    struct volume_info volumes[] = {{.name = "a", .id = 1, .size = MIB},
                                    {.id = volume_id, .size = MIB}};
    struct stored_volume stored_volumes[COUNT_OF(volumes)];
    struct replica_set replica_sets[COUNT_OF(volumes)];
    struct stored_state state = {.volumes = stored_volumes, .replica_sets = replica_sets};
    uint8_t bytes[4 * CONF_PATH_BYTES + 2 * REPLICA_SET_BYTES];
    struct encoder blob = encoder_of(bytes, sizeof bytes);
    const char backing[CONF_PATH_BYTES] = "";

    text_copy(volumes[1].name, NAME_BYTES, name);
    encode_u64(&blob, 1); /* the cluster's id */
    encode_u64(&blob, 2); /* the id counter */
    encode_u64(&blob, 1000);
    encode_u32(&blob, COUNT_OF(volumes));
    encode_u32(&blob, COUNT_OF(replica_sets));
    for (size_t i = 0; i < COUNT_OF(volumes); i++) {
        volume_info_encode(&volumes[i], &blob);
        encode_bytes(&blob, backing, sizeof backing);
    }
    for (size_t i = 0; i < COUNT_OF(replica_sets); i++)
        replica_set_encode(&(struct replica_set){.volume_id = volumes[i].id,
                                                 .stream_id = i == 0 ? 1 : stream_id,
                                                 .state = REPLICA_SET_OPENING,
                                                 .writer = "w",
                                                 .primary = {.node = "w", .replica_id = 1}},
                           &blob);
    return state_decode(&state, decoder_of(bytes, (size_t)(blob.at - bytes)));
}

Test(state, nothing_may_be_in_it_twice)
{
    cr_assert(decodes_with("b", 2, 2));
    cr_expect_not(decodes_with("a", 2, 2), "two volumes have one name");
    cr_expect_not(decodes_with("b", 1, 2), "two volumes have one id");
    cr_expect_not(decodes_with("b", 2, 1), "two open streams have one id");
}
