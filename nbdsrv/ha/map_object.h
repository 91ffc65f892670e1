/* Keeps the change map of a volume on Ceph in an object beside the image, through the election. */
#pragma once

#include "nbdsrv/coordinator/changes/change_map.h"
#include "nbdsrv/ha/election.h"

struct map_object {
    struct map_storage storage;
    struct election *election;
};

void map_object_init(struct map_object *object, struct election *election);

/* For a server that has just won the election. */
struct map_origin map_object_origin(const struct map_object *object);
