#include "nbdsrv/ha/map_object.h"

static void transferred(void *user)
{
    struct map_storage *storage = user;

    storage->transferred(storage->user, NULL);
}

static void transfer(struct map_storage *storage, bool is_write, const struct block_list *blocks)
{
    election_transfer_map(
        container_of(storage, struct map_object, storage)->election,
        (struct map_transfer){
            .blocks = blocks, .is_write = is_write, .done = transferred, .user = storage});
}

struct map_origin map_object_origin(const struct map_object *object)
{
    const struct election *election = object->election;
    const struct conf_volume *volume = election->coordinator->volume;
    uint64_t previous_leader = election_previous_leader(election);

    if (!volume->read_only)
        return (struct map_origin){.previous_term = previous_leader,
                                   .term = election->job.client,
                                   .is_untouched = election->follows_leader};
    /* Nothing is saved for a read-only volume. If only Defer writes the image, it is the same as
     * long as no other leader has served it, so all its servers can use one id. */
    return (struct map_origin){
        .new_id = volume->exclusive_backing ? (election->image_id + 31 * previous_leader) | 1 : 0};
}

void map_object_init(struct map_object *object, struct election *election)
{
    *object = (struct map_object){.storage.transfer = transfer, .election = election};
}
